"""Runs the flattening: builds the components, connects them, reads the equations, and packs the templates."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from eqdsl.base import limits
from eqdsl.base.diagnostics import MAX_ERRORS, EqdslError, LimitError, Source, issue_warning
from eqdsl.flatten.checks.balance import unbalanced
from eqdsl.flatten.checks.discrete import unwatched
from eqdsl.flatten.checks.units import check_units
from eqdsl.flatten.classes import inheritance, lookup
from eqdsl.flatten.classes.members import Frame, Instance, Member
from eqdsl.flatten.classes.resolver import outermost_frame
from eqdsl.flatten.equations import connections, design, variables
from eqdsl.flatten.equations.sections import read_section
from eqdsl.flatten.evaluate import expressions, references
from eqdsl.flatten.functions import calls
from eqdsl.flatten.instances import batches, bindings, components, given, static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.packing import pack
from eqdsl.flatten.state.built import Components, Composite, Leaf
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import collector_paused, parse_annotation, parse_expression

EXPERIMENT = ("StartTime", "StopTime", "Tolerance", "Interval")

# Enough frames for calls and brackets that are nested up to the limit on nesting.
RECURSION_LIMIT = 5000


class Evaluation:
    """The implementation of `Evaluator`."""

    evaluate = staticmethod(expressions.evaluate)
    outputs = staticmethod(calls.outputs)
    parameter_value = staticmethod(bindings.parameter_value)


@contextmanager
def _room_to_recurse() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, RECURSION_LIMIT))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


@dataclass(frozen=True)
class Program:
    """The class to compile, and where to find what it names."""

    loader: Loader
    file: tree.File | None
    name: str


def flatten(program: Program, overrides: Mapping[str, Any]) -> FlatModel:
    split: set[tuple[str, ...]] = set()
    batching = True
    while True:
        context = Context(Evaluation(), Components(split, batching), overrides)
        try:
            with collector_paused(), _room_to_recurse():
                flat = _flatten(context, find_model(program))
        except Split as request:
            assert batching or not request.paths <= split
            batching &= not request.paths <= split
            split |= request.paths
            continue
        except EqdslError as error:
            if not context.output.batch_spans or isinstance(error, LimitError) and len(error.diagnostics) == 1:
                _release_warnings(context)
                raise
        else:
            if not (context.output.batch_spans and context.findings.warnings):
                _release_warnings(context)
                return flat
        batching = False  # so that every message names the right component


def _release_warnings(context: Context) -> None:
    for diagnostic in list(context.findings.warnings.values())[:MAX_ERRORS]:
        issue_warning(diagnostic)


def find_model(program: Program) -> Member:
    frame, name = outermost_frame(program.loader, program.file), program.name
    reference = parse_expression(Source("<class name>", name))
    if not isinstance(reference, tree.Reference):
        raise EqdslError(f"'{name}' is not the name of a class", None, "write it as Package.Model")
    member = lookup.find_class(reference, frame)
    resolved = member.resolved
    if resolved.kind not in ("model", "block", "class", "optimization") or "partial" in resolved.prefixes:
        kind = "partial " * ("partial" in resolved.prefixes) + resolved.kind
        inside = [e.name for e in resolved.definition.elements if isinstance(e, tree.Class) and e.kind == "model"]
        remedy = "choose a model with -m" + (f", such as {name}.{inside[-1]}" if inside else "")
        raise EqdslError(f"'{name}' is a {kind}, which cannot be run", member.element.span, remedy)
    return member


def _flatten(context: Context, member: Member) -> FlatModel:
    top = Instance(member.resolved.definition)
    try:
        inheritance.expand(top, member.resolved, member.resolved.modifier)
        batches.gather(context, top)
        choices = _read(context, top, list(_build_all(context, top)))
        problem = None
        with context.findings.errors.gathering():
            problem = design.read(context, top)
        experiment = _experiment(context, top.frames)
    except RecursionError:
        raise LimitError("this model is nested too deeply", member.element.span, "split it into parts") from None
    emitted = context.output.everything()
    faults = [] if context.findings.errors.found else [*unbalanced(context, emitted), *unwatched(context, emitted)]
    for fault in [*check_units(context, emitted), *faults]:
        context.findings.errors.add(fault)
    context.findings.errors.raise_any()
    return pack(context, emitted, choices, member, top, experiment, problem)


def _read(context: Context, top: Instance, built: list[Instance | Leaf]) -> dict[Variable, variables.Choices]:
    """Emits the connections, bindings and equations."""
    leaves = [thing for thing in built if isinstance(thing, Leaf)]
    sections = [
        (section, Scope.of(context, frame))
        for instance in (top, *built)
        if isinstance(instance, Instance)
        for keyword in ("equation", "algorithm")
        for frame, section in instance.sections(keyword)
    ]
    links = [link for section, scope in sections for link in connections.find_links(section.body, scope)]
    connections.connect_all(context, links)
    choices = {}
    for leaf in leaves:
        with context.findings.gathering(leaf.instance):
            if leaf.node >= 0:
                choices[leaf.variable] = variables.read(context, leaf)
            else:
                bindings.bound_value(context, leaf)
    for section, scope in sections:
        read_section(section, scope)
    if not context.findings.errors.found:
        given.check_all_used(context, [leaf.variable for leaf in leaves], top.frames[0].definition)
    return choices


def _build_all(context: Context, instance: Instance, copies: int = 1) -> Iterator[Instance | Leaf]:
    """Everything below an instance, in order of declaration. There will be `copies` instances like it."""
    limits.check("components", copies, "the number of components", instance.span)
    alike = Counter(_sure_class(context, member) for member in instance.order)
    for member in instance.order:
        built = None
        with context.findings.errors.gathering():
            built = None if references.is_outer(member) else components.build(context, member)
        if isinstance(built, Leaf):
            yield built
        for child in built.instances if isinstance(built, Composite) and not built.row else ():
            yield child
            name = (
                "" if child.definition is instance.definition else _sure_class(context, member)
            )  # that has its own error
            yield from _build_all(context, child, copies * (alike[name] if name else 1))


def _sure_class(context: Context, member: Member) -> str:
    element: Any = member.element
    return (
        ""
        if element.condition or element.dimensions or member in context.components.batch_rows
        else str(element.type_name)
    )


def _experiment(context: Context, frames: list[Frame]) -> dict[str, float]:
    for frame in frames:
        for span in frame.definition.annotations:
            if "experiment" in span.source.text[span.start : span.end]:
                for argument in parse_annotation(span).arguments:
                    if [part.name for part in argument.path] == ["experiment"] and argument.modification:
                        return dict(_settings(argument.modification, Scope.of(context, frame)))
    return {}


def _settings(experiment: tree.Modification, scope: Scope) -> Iterator[tuple[str, float]]:
    for argument in experiment.arguments:
        name, node = (
            "".join(part.name for part in argument.path),
            argument.modification and argument.modification.value,
        )
        if name in EXPERIMENT and node:
            numbers = static.numbers(scope.number(node), scope, node.span, name)
            if numbers.size != 1:
                raise EqdslError(f"{name} must be a single number", node.span, "remove the braces")
            yield name, numbers.item()
