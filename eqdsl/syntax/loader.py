"""Finds classes on disk. Nothing is read until a name asks for it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from eqdsl.base.bundled import library_folder
from eqdsl.base.diagnostics import EqdslError, Source
from eqdsl.io import cache
from eqdsl.io.snapshot import observe
from eqdsl.io.text import read_source
from eqdsl.syntax import tree
from eqdsl.syntax.parse import collector_paused, parse

SUFFIXES = (".eqm", ".mo")
MAX_PARSED_FILES = 512  # kept in memory, for all loaders together
MIN_CACHED_LENGTH = 20_000  # characters; a shorter file is parsed as fast as it is loaded


class Location(NamedTuple):
    """Where a class is stored."""

    file: Path | None  # None for a folder without a package file
    folder: Path | None  # holds its members, if it is a package stored as a folder


@dataclass(frozen=True)
class Stored:
    """A class, and the folder that holds its members if it is a package stored as a folder."""

    definition: tree.Class
    folder: Path | None = None


def parse_once(source: Source) -> tree.File:
    """Parses a file, unless the same text has been parsed under the same path before."""
    return _parsed(source.path, source.text)


@lru_cache(maxsize=MAX_PARSED_FILES)
def _parsed(path: str, text: str) -> tree.File:
    if len(text) < MIN_CACHED_LENGTH:
        return parse(Source(path, text))
    key = cache.digest(path, text)
    with collector_paused():
        file: tree.File | None = cache.load("syntax", key)
        if file is None:
            file = parse(Source(path, text))
            cache.store("syntax", key, file)
    return file


class Loader:
    """Keeps what it has read, so that recompiling a model never sees a file that has changed meanwhile."""

    def __init__(
        self,
        beside: Path | None,
        libraries: Iterable[str | os.PathLike[str]] = (),
    ) -> None:
        """Looks in the folder `beside`, the libraries, MODELICAPATH and the bundled library, in this order."""
        self.roots = [beside] if beside else []
        for folder in map(Path, libraries):
            if not observe(_is_folder, folder):
                raise EqdslError(f"the library folder '{folder}' does not exist", None, "check the path")
            self.roots.append(folder)
        self.roots += [Path(folder) for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
        self.roots.append(library_folder())
        self._locations: dict[tuple[Path | None, str], Location | None] = {}
        self._stored: dict[Location, Stored] = {}

    def find(self, name: str, folder: Path | None = None) -> Stored | None:
        """The class of this name in a package's folder, or at the top level."""
        if (folder, name) not in self._locations:
            self._locations[folder, name] = self._locate(name, folder)
        location = self._locations[folder, name]
        if location is None:
            return None
        if location not in self._stored:
            self._stored[location] = Stored(self._read_class(name, location), location.folder)
        return self._stored[location]

    def _locate(self, name: str, folder: Path | None) -> Location | None:
        if folder:
            return observe(_locate_in, folder, name)
        for root in self.roots:
            if location := observe(_locate_from_root, root, name):
                return location
        return None

    def names(self, folder: Path | None = None) -> list[str]:
        """What could be found in a folder, or at the top level."""
        folders = [folder] if folder else self.roots
        entries = [entry for each in folders for entry in _entries(each)]
        return [entry.stem for entry in entries if entry.suffix in SUFFIXES or _package_file(entry)]

    def _read_class(self, name: str, location: Location) -> tree.Class:
        if location.file is None:
            return parse(Source(str(location.folder), f"package {name} end {name};")).classes[0]
        classes = parse_once(read_source(location.file)).classes
        for definition in classes:
            if definition.name == name:
                definition.neighbours = [other for other in classes if other is not definition]
                return definition
        span = classes[0].span if classes else None
        raise EqdslError(f"{location.file} holds no class '{name}'", span, "name the file after its class")


def _locate_from_root(root: Path, name: str) -> Location | None:
    """A root may lie inside the package, not only above it."""
    resolved = root.resolve()
    for path in (resolved, *resolved.parents):
        if _package_name(path) == name and _package_file(path):
            return _locate_in(path.parent, name)
    return _locate_in(root, name)


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)


def _package_name(folder: Path) -> str:
    """A library's folder often carries its version, as in "Modelica 4.0.0"."""
    return folder.name.split(" ")[0]


def _locate_in(folder: Path, name: str) -> Location | None:
    if not name.isidentifier():
        return None
    entries = {entry.name: entry for entry in _entries(folder)}  # for the exact case, on any file system
    for suffix in SUFFIXES:
        if name + suffix in entries:
            return Location(entries[name + suffix], None)
    folders = [path for path in entries.values() if _package_name(path) == name and os.path.isdir(path)]
    folders.sort(key=lambda path: (path.name == name, path.name), reverse=True)  # the plain name, then the latest
    for path in folders:
        file = _package_file(path)
        if file or any(entry.suffix in SUFFIXES for entry in _entries(path)):
            return Location(file, path)
    return None


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _package_file(folder: Path) -> Path | None:
    for suffix in SUFFIXES:
        file = folder / f"package{suffix}"
        if os.path.isfile(file):
            return file
    return None
