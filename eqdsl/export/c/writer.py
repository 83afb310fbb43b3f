"""The c format: a model's library, and an example program."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from eqdsl.compiler.case import Case
from eqdsl.export.c.library import Library
from eqdsl.export.c.text import defines, runtime
from eqdsl.export.contents import Contents
from eqdsl.io.files import atomic_folder
from eqdsl.solve.settings import Settings


def write(case: Case, folder: Path, settings: Settings, select: Sequence[str] | None) -> list[Path]:
    _, outputs = case.flat.select(select)
    library = Library(Contents.of(case, outputs, settings))
    experiment = {
        "START_TIME": float(settings.start_time),
        "STOP_TIME": float(settings.stop_time),
        "INTERVALS": max(1, settings.intervals),
    }
    files = library.files() | {"main.c": runtime("main.c", library.name, experiment=defines(experiment))}
    with atomic_folder(folder) as staging:
        for file, text in files.items():
            (staging / file).write_text(text)
    return [folder / file for file in files]
