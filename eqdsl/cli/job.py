"""What every command on a model shares: choosing the model, and saying where the result goes."""

import inspect
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial, wraps
from pathlib import Path
from typing import Any

from typer import BadParameter

import eqdsl
from eqdsl.base.diagnostics import Diagnostic, observed_warnings
from eqdsl.base.log import logger, stage
from eqdsl.cli import options as o
from eqdsl.cli.invocation import command_line
from eqdsl.cli.output import Destination

Command = Callable[..., None]


@dataclass
class Job:
    """Each field that can be passed in is an option of the command line."""

    file: o.File = None
    name: o.ClassName = None
    libraries: o.Libraries = None
    settings: o.Settings = None
    parameter_files: o.ParameterFiles = None
    as_json: o.Json = False
    report: o.ReportFile = None
    verbose: o.Verbose = False

    model: eqdsl.Model | None = field(default=None, init=False)
    warnings: list[Diagnostic] = field(default_factory=list, init=False)

    def load(self) -> eqdsl.Model:
        if self.file is None and self.name is None:
            raise BadParameter("give a model file, or name a class with -m", param_hint="FILE")
        parameters = [*(self.parameter_files or ()), o.assignments(self.settings, "--set", "NAME=VALUE")]
        self.model = eqdsl.load(self.file, self.name, parameters, self.libraries or ())
        return self.model

    @property
    def reads(self) -> list[Path | None]:
        """Once the model is loaded, they include its tables."""
        of_model = self.model.compiler.files_read if self.model else []
        return [self.file, *(self.parameter_files or ()), *map(Path, of_model)]

    def destination(
        self, data: Path | None = None, plot: Path | None = None, reads: Sequence[Path | None] = ()
    ) -> Destination:
        """`reads` are the command's own input files, which must not be overwritten."""
        return Destination(self.as_json, data, plot, lambda: [*self.reads, *reads], self.report, self._write_report)

    def _write_report(self, result: Any, path: Path, errors: Sequence[Diagnostic]) -> None:
        from eqdsl.report.page import write_page
        from eqdsl.report.provenance import Provenance

        assert self.model is not None
        case = self.model.compiler.case()
        write_page(path, result, Provenance(case.flat, case.values, command_line(), [*errors, *self.warnings]))


def model_command(command: Command, *, has_report: bool = True) -> Command:
    """Shows the fields of `Job` to typer as options, and passes them to the command as its first argument."""
    shared = dict(inspect.signature(Job).parameters)
    if not has_report:
        del shared["report"]
    own = list(inspect.signature(command).parameters.values())[1:]

    @wraps(command)
    def with_job(**options: Any) -> None:
        job = Job(**{name: options.pop(name) for name in shared})
        with observed_warnings() as job.warnings, _logging(job.verbose), stage("in all"):
            command(job, **options)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in [*shared.values(), *own]]
    with_job.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_job.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_job


model_command_without_report = partial(model_command, has_report=False)


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    if not verbose:
        yield
        return
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("log: %(message)s"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
