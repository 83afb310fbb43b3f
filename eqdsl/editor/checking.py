"""Everything that is wrong with a file as it stands in the editor."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from eqdsl.base.diagnostics import Diagnostic, EqdslError, EqdslWarning, Source
from eqdsl.compiler.case import Compiler, ModelSource
from eqdsl.compiler.explain import explain
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.flatten.instances.bindings import NO_VALUE
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

RUNNABLE = ("model", "block", "optimization")


def diagnose(source: Source, libraries: tuple[str, ...] = ()) -> list[Diagnostic]:
    """Checks every model in the file by itself, and the structure of the one that a command would take."""
    try:
        file, loader = parse(source), Loader(Path(source.path).parent, libraries)
    except EqdslError as error:
        return error.diagnostics
    names = [definition.name for definition in file.classes]
    main = Path(source.path).stem if Path(source.path).stem in names else "".join(names[-1:])
    found: list[Diagnostic] = []
    for name in _models(file.classes):
        model_source = ModelSource(source.path, source.text, name, libraries)
        faults = _outcome(partial(_check, Program(loader, file, name), model_source if name == main else None))
        # A model may leave its own parameters to whoever uses it.
        found += [fault for fault in faults if NO_VALUE not in fault.message or _is_of_a_component(fault)]
    return list({(repr(fault.span), fault.severity): fault for fault in reversed(found)}.values())[::-1]


def _is_of_a_component(fault: Diagnostic) -> bool:
    return "." in fault.message.partition(NO_VALUE)[0]


def _models(classes: list[tree.Class], prefix: str = "") -> Iterator[str]:
    for definition in classes:
        if "partial" in definition.prefixes:
            continue
        if definition.kind in RUNNABLE:
            yield prefix + definition.name
        elif definition.kind == "package":
            inner = [element for element in definition.elements if isinstance(element, tree.Class)]
            yield from _models(inner, f"{prefix}{definition.name}.")


def _check(program: Program, model_source: ModelSource | None) -> None:
    flat = flatten(program, {})
    is_component = any("flow" in v.flags and len(v.path) == 2 for v in flat.visible)  # it has ports of its own
    if model_source and not is_component:
        explain(Compiler(model_source).case())


def _outcome(work: Callable[[], None]) -> list[Diagnostic]:
    errors = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work()
        except EqdslError as error:
            errors = error.diagnostics
    return errors + [each.message.diagnostic for each in caught if isinstance(each.message, EqdslWarning)]
