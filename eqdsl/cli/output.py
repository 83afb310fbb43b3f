"""Where a command's result goes: the terminal, a data file and a picture."""

import json
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from typer import BadParameter

from eqdsl.base.diagnostics import Diagnostic, EqdslError, note
from eqdsl.base.progress import Progress
from eqdsl.io.files import STDOUT, atomic_file
from eqdsl.report.plots import figures
from eqdsl.report.result import Report
from eqdsl.report.table import json_ready

OnFailure = Literal["nothing", "write", "show"]

MODEL_SUFFIXES = (".eqm", ".mo")
NOT_TEXT = (*figures.FORMATS, ".xlsx", ".xls", ".mat", ".npy", ".npz", ".h5", ".parquet")


@dataclass
class Destination:
    """Checks its paths when it is made, so that a long run does not end in a file that cannot be written."""

    as_json: bool
    data: Path | None = None
    plot: Path | None = None
    reads: Callable[[], Sequence[Path | None]] = list  # the files that must not be overwritten, as known so far
    page: Path | None = None
    write_page: Callable[[Any, Path, Sequence[Diagnostic]], None] | None = None

    def __post_init__(self) -> None:
        if self.data == Path("-"):
            self.data = STDOUT
        if self.data == STDOUT and self.as_json:
            raise BadParameter("with --json, standard output holds the JSON alone", param_hint="-o")
        if self.data:
            check_writable(self.data, self.reads())
            if self.data.suffix.lower() in NOT_TEXT:
                remedy = "end the name in .csv or .json; for a picture use --plot"
                raise EqdslError(f"-o cannot write a {self.data.suffix} file", None, remedy)
        if self.plot:
            check_writable(self.plot, self.reads())
            figures.check_format(self.plot)
        if self.page:
            from eqdsl.report.page import check_name

            check_writable(self.page, self.reads())
            check_name(self.page)

    def deliver(self, produce: Callable[[], Report], *, on_failure: OnFailure = "nothing") -> Any:
        """Runs the work and hands out its result. What failed work reached may be written, and shown too."""
        self._spare_inputs()
        try:
            report = produce()
        except EqdslError as error:
            if error.result is not None and on_failure != "nothing":
                self._salvage(error, on_failure == "show")
            raise
        try:
            written = self._write(report)
        finally:
            self.show(report)
        if written and not self.as_json and self.data != STDOUT:
            print(f"\nWrote {written}.")
        return report

    def show(self, report: Report) -> None:
        if self.as_json:
            print_json(report.to_json())
        elif self.data == STDOUT:
            return
        elif sys.stdout.isatty():
            from rich.console import Console

            Console(highlight=False).print(report, crop=False)
        else:
            print(report)

    def _spare_inputs(self) -> None:
        """Checked again and again, since loading a model and sweeping it read more files."""
        for path in (self.data, self.plot, self.page):
            if path:
                _refuse_overwriting(path, self.reads())

    def _salvage(self, error: EqdslError, show: bool) -> None:
        try:
            written = self._write(error.result, error.diagnostics)
            if written:
                error.diagnostics.append(note(f"the results up to there are in {written}"))
            if show:
                self.show(error.result)
        except EqdslError as another:
            error.diagnostics += another.diagnostics

    def _write(self, report: Any, errors: Sequence[Diagnostic] = ()) -> str:
        self._spare_inputs()
        with Progress("writing"):
            if self.data and self.data.suffix.lower() == ".json":
                with atomic_file(self.data) as temporary:
                    temporary.write_text(_json_text(report.to_json()) + "\n")
            elif self.data:
                report.write_csv(self.data)
            if self.plot:
                report.plot(self.plot)
            if self.page and self.write_page:
                self.write_page(report, self.page, errors)
        return " and ".join(str(path) for path in (self.data, self.plot, self.page) if path and path != STDOUT)


class _Probed(Exception):
    """Leaves an atomic write before it has replaced anything."""


def _refuse_overwriting(path: Path, reads: Sequence[Path | None]) -> None:
    for source in reads:
        if source and os.path.isfile(source) and os.path.exists(path) and path.samefile(source):
            raise EqdslError(f"writing '{path}' would overwrite '{source}'", None, "choose another name")


def check_writable(path: Path, reads: Sequence[Path | None]) -> None:
    _refuse_overwriting(path, reads)
    if path.suffix.lower() in MODEL_SUFFIXES:
        raise EqdslError(
            f"'{path}' is the name of a model file, and results do not go there", None, "choose another name"
        )
    with suppress(_Probed), atomic_file(path):
        raise _Probed


def print_json(data: Any) -> None:
    print(_json_text(data))


def _json_text(data: Any) -> str:
    try:
        return json.dumps(data, allow_nan=False)
    except (ValueError, TypeError):
        return json.dumps(json_ready(data))
