"""Where a model comes from, and finding its class there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqdsl.base.diagnostics import EqdslError, Source
from eqdsl.io.snapshot import observe
from eqdsl.io.text import read_source

if TYPE_CHECKING:
    from eqdsl.flatten.flattener import Program


@dataclass(frozen=True)
class ModelSource:
    path: str | None = None  # a file, or the folder of a package
    text: str | None = None  # in place of the file's own text
    model: str | None = None  # the class; else the one named like the file, else the last in it
    libraries: tuple[str, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)  # values that hold for every case


def find_program(source: ModelSource) -> Program:
    """Parses the model's own file. The files that it needs are read later, when a name asks for them."""
    # A model that comes from the cache needs neither the parser nor the flattener.
    from eqdsl.flatten.flattener import Program
    from eqdsl.syntax.loader import Loader, parse_once

    path = Path(source.path) if source.path else None
    if path and source.text is None and observe(Path.is_dir, path):
        package = path.resolve().name.split()[0]  # the folder's name may end in a version
        return Program(Loader(path, source.libraries), None, source.model or package)

    loader = Loader(path.parent if path else Path(), source.libraries)
    if source.text is not None:
        text = Source(str(path or "<text>"), source.text)
    elif path:
        text = read_source(path)
    elif source.model:
        return Program(loader, None, source.model)
    else:
        raise EqdslError("no model was named", None, "give a file, or a class and its library")

    file = parse_once(text)
    if source.model:
        return Program(loader, file, source.model)
    names = [definition.name for definition in file.classes]
    if not names:
        raise EqdslError(f"{text.path} holds no class", None, "write one, as in 'model Tank ... end Tank;'")
    if path and path.stem in names:
        return Program(loader, file, path.stem)
    return Program(loader, file, names[-1])
