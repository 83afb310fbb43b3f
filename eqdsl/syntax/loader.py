"""Finds classes on disk. Nothing is read until a name asks for it."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from eqdsl.base.bundled import library_folder
from eqdsl.base.diagnostics import EqdslError, Source
from eqdsl.io.text import read_source
from eqdsl.syntax import tree
from eqdsl.syntax.parse import parse

SUFFIXES = (".eqm", ".mo")


@dataclass(frozen=True)
class Stored:
    """A class, and the folder that holds its members if it is a package stored as a folder."""

    definition: tree.Class
    folder: Path | None = None


class Loader:
    """Keeps what it has read, so that recompiling a model never sees a file that has changed meanwhile."""

    def __init__(self, beside: Path | None, libraries: Iterable[str | os.PathLike[str]] = ()) -> None:
        folders = [Path(folder) for folder in libraries]
        for folder in folders:
            if not folder.is_dir():
                raise EqdslError(f"the library folder '{folder}' does not exist", None, "check the path")
        folders += [Path(folder) for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
        self.roots = [*([beside] if beside else []), *folders, library_folder()]
        self._found: dict[tuple[Path, str], Stored | None] = {}
        self._top_level: dict[str, Stored | None] = {}

    def top_level(self, name: str) -> Stored | None:
        if name not in self._top_level:
            self._top_level[name] = self._search(name)
        return self._top_level[name]

    def _search(self, name: str) -> Stored | None:
        for root in self.roots:
            # A root may lie inside the package, not only above it.
            around = (root.resolve(), *root.resolve().parents)
            own = next((path for path in around if path.name.split(" ")[0] == name and _package_file(path)), None)
            if found := self.member(own.parent if own else root, name):
                return found
        return None

    def member(self, folder: Path, name: str) -> Stored | None:
        if (folder, name) not in self._found:
            self._found[folder, name] = _find(folder, name)
        return self._found[folder, name]

    def names(self, folder: Path | None = None) -> list[str]:
        """What could be found in a folder, or at the top level."""
        entries = [entry for root in ([folder] if folder else self.roots) for entry in _entries(root)]
        return [entry.stem for entry in entries if entry.suffix in SUFFIXES or _package_file(entry)]


def _find(folder: Path, name: str) -> Stored | None:
    if not name.isidentifier():
        return None
    entries = {entry.name: entry for entry in _entries(folder)}  # exact case, on any file system
    for suffix in SUFFIXES:
        if name + suffix in entries:
            return Stored(_class_in(entries[name + suffix], name))
    # A library's folder often carries its version: "Modelica 4.0.0".
    folders = [path for entry, path in entries.items() if entry.split(" ")[0] == name and os.path.isdir(path)]
    for path in sorted(folders, key=lambda path: (path.name == name, path.name), reverse=True):
        if file := _package_file(path):
            return Stored(_class_in(file, name), path)
        if any(entry.suffix in SUFFIXES for entry in _entries(path)):
            return Stored(parse(Source(str(path), f"package {name} end {name};")).classes[0], path)
    return None


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _package_file(folder: Path) -> Path | None:
    files = (folder / f"package{suffix}" for suffix in SUFFIXES)
    return next((file for file in files if os.path.isfile(file)), None)


def _class_in(path: Path, name: str) -> tree.Class:
    source = read_source(path)
    classes = _parsed(source.path, source.text).classes
    for definition in classes:
        if definition.name == name:
            definition.neighbours = [other for other in classes if other is not definition]
            return definition
    span = classes[0].span if classes else None
    raise EqdslError(f"{path} holds no class '{name}'", span, "name the file after its class")


@lru_cache(maxsize=512)
def _parsed(path: str, text: str) -> tree.File:
    return parse(Source(path, text))
