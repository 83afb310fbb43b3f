"""The `Model` class, and the functions that load one."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqdsl.api.arguments import (
    Parameters,
    PathLike,
)
from eqdsl.api.export import ExportMethods
from eqdsl.api.fit import FitMethods
from eqdsl.api.linearize import LinearizeMethods
from eqdsl.api.optimize import OptimizeMethods
from eqdsl.api.simulation import SimulationMethods
from eqdsl.api.steady import SteadyMethods
from eqdsl.api.sweep import SweepMethods
from eqdsl.base.bundled import models_folder
from eqdsl.base.diagnostics import EqdslError, listing, warn

if TYPE_CHECKING:
    pass


class Model(
    SimulationMethods, SteadyMethods, SweepMethods, OptimizeMethods, FitMethods, LinearizeMethods, ExportMethods
):
    """A compiled model, as `load` and `loads` return it. Each command of the command line is one of its methods.

    In every method, `parameters` changes values for that call alone. It takes the same forms as in `load`.
    """


def load(
    path: PathLike | None = None,
    model: str | None = None,
    parameters: Parameters = None,
    libraries: PathLike | Iterable[PathLike] = (),
) -> Model:
    """Compiles a model from a file.

    Args:
        path: An .eqm or .mo file, or the folder of a package. It may be left out if `model` is in a library.
        model: The class to compile. By default the one named like the file, or else the last one in it.
        parameters: Values in place of the model's own. A dict maps full names to numbers, arrays, or text with a
            unit such as "60 mm"; a name may end in an attribute, as in "tank.T.start". A fit, an optimum or the
            path of its JSON gives its free values. In a list of those, later ones win.
        libraries: Folders in which to find classes, before `MODELICAPATH` and the bundled library.

    Raises:
        EqdslError: If the model has a fault. Its text gives the file, the line, the cause and a remedy.
    """
    if path is None and model is None:
        raise EqdslError("there is no model to load", None, "give a file, or the name of a class")
    return _load(None if path is None else os.fspath(path), None, model, parameters, libraries)


def loads(
    text: str,
    model: str | None = None,
    parameters: Parameters = None,
    libraries: PathLike | Iterable[PathLike] = (),
) -> Model:
    """Compiles a model from text.

    Args:
        text: What a model file would hold. Other files are found in the current folder.
        model: The class to compile. By default the last one in the text.
        parameters: Values in place of the model's own. A dict maps full names to numbers, arrays, or text with a
            unit such as "60 mm"; a name may end in an attribute, as in "tank.T.start". A fit, an optimum or the
            path of its JSON gives its free values. In a list of those, later ones win.
        libraries: Folders in which to find classes, before `MODELICAPATH` and the bundled library.

    Raises:
        EqdslError: If the model has a fault. Its text gives the file, the line, the cause and a remedy.
    """
    return _load(None, text, model, parameters, libraries)


def examples(folder: PathLike) -> list[Path]:
    """Copies the bundled models into a folder, and returns the files written. It replaces nothing.

    Args:
        folder: Where to put them. It is made if it is missing.
    """
    from eqdsl.io.files import atomic_folder

    source = models_folder()
    written = []
    kept = []
    with atomic_folder(folder) as staging:
        for file in sorted(path for path in source.rglob("*.*") if path.is_file()):
            target = Path(folder, file.relative_to(source))
            copy = staging / file.relative_to(source)
            if not os.path.lexists(target):
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(file.read_bytes())
                written.append(target)
            elif not target.is_file() or target.read_bytes() != file.read_bytes():
                kept.append(str(target))
    if kept:
        warn(f"kept your own version of {listing(kept)}", None, "for the originals, copy to another folder")
    return written


def _load(path: str | None, text: str | None, model: str | None, parameters: Parameters, libraries: Any) -> Model:
    from eqdsl.api.parameter_files import as_parameters, compile_with
    from eqdsl.compiler.source import ModelSource

    if isinstance(libraries, str | os.PathLike):
        libraries = [libraries]
    folders = tuple(map(str, libraries or ()))
    return compile_with(
        as_parameters(parameters),
        lambda values: Model(ModelSource(path, text, model, folders, values)),
        lambda loaded: loaded.compiler.case().flat,
    )
