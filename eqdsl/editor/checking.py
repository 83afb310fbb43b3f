"""Everything that is wrong with a file as it stands in the editor."""

from collections.abc import Iterator
from pathlib import Path

from eqdsl.base.diagnostics import Diagnostic, EqdslError, Source, held_warnings
from eqdsl.compiler.case import Compiler
from eqdsl.compiler.source import ModelSource
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.flatten.instances.bindings import NO_VALUE
from eqdsl.ir.model import Flag, FlatModel
from eqdsl.studies.explain import explain
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

RUNNABLE = ("model", "block", "optimization")


def diagnose(source: Source, libraries: tuple[str, ...] = ()) -> list[Diagnostic]:
    """Checks every model in the file by itself, and the structure of the one that a command would take."""
    try:
        file = parse(source)
        loader = Loader(Path(source.path).parent, libraries)
    except EqdslError as error:
        return error.diagnostics
    main = _main_name(file, source)
    by_place: dict[tuple[str, str], Diagnostic] = {}
    for name in _models(file.classes):
        model_source = ModelSource(source.path, source.text, name, libraries)
        for fault in _faults(Program(loader, file, name), model_source, is_main=name == main):
            if not _is_own_parameter_without_value(fault):
                by_place.setdefault((repr(fault.span), fault.severity), fault)
    return list(by_place.values())


def _main_name(file: tree.File, source: Source) -> str | None:
    """The class that is named like the file, or else the last."""
    names = [definition.name for definition in file.classes]
    if Path(source.path).stem in names:
        return Path(source.path).stem
    return names[-1] if names else None


def _models(classes: list[tree.Class], prefix: str = "") -> Iterator[str]:
    for definition in classes:
        if "partial" in definition.prefixes:
            continue
        if definition.kind in RUNNABLE:
            yield prefix + definition.name
        elif definition.kind == "package":
            inner = [element for element in definition.elements if isinstance(element, tree.Class)]
            yield from _models(inner, f"{prefix}{definition.name}.")


def _faults(program: Program, model_source: ModelSource, is_main: bool) -> list[Diagnostic]:
    errors = []
    with held_warnings() as warnings:
        try:
            if is_main:
                case = Compiler(model_source, program).case()
                if not _has_ports(case.flat):
                    explain(case)
            else:
                flatten(program, {})
        except EqdslError as error:
            errors = error.diagnostics
    return [*errors, *warnings]


def _has_ports(flat: FlatModel) -> bool:
    """Such a model is a component, and its structure depends on what it is connected to."""
    return any(Flag.FLOW in variable.flags and len(variable.path) == 2 for variable in flat.visible)


def _is_own_parameter_without_value(fault: Diagnostic) -> bool:
    """A model may leave its own parameters to whoever uses it, but not those of its components."""
    name, found, _ = fault.message.partition(NO_VALUE)
    return bool(found) and "." not in name
