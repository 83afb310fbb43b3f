"""Runs the flattening: builds the components, connects them, reads the equations, and packs the templates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eqdsl.base import limits
from eqdsl.base.diagnostics import MAX_ERRORS, EqdslError, LimitError, Source, warn
from eqdsl.flatten import (
    batches,
    bindings,
    components,
    connections,
    design,
    equations,
    events,
    expressions,
    inheritance,
    lookup,
    references,
    static,
    variables,
)
from eqdsl.flatten.balance import unbalanced
from eqdsl.flatten.classes import Frame, Instance, Member
from eqdsl.flatten.components import Composite, Leaf, Split
from eqdsl.flatten.overrides import check_used
from eqdsl.flatten.packing import pack
from eqdsl.flatten.scope import Builder, Scope
from eqdsl.flatten.unit_check import check_units
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import collector_paused, parse_annotation, parse_expression

EXPERIMENT = ("StartTime", "StopTime", "Tolerance", "Interval")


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
        builder = Builder(overrides, split, batching)
        try:
            with collector_paused():
                flat = _flatten(builder, find_model(program))
        except Split as request:
            assert batching or not request.paths <= split
            batching &= not request.paths <= split
            split |= request.paths
            continue
        except EqdslError as error:
            if not builder.batch_spans or isinstance(error, LimitError) and len(error.diagnostics) == 1:
                _release_warnings(builder)
                raise
        else:
            if not (builder.batch_spans and builder.warnings):
                _release_warnings(builder)
                return flat
        batching = False  # so that every message names the right component


def _release_warnings(builder: Builder) -> None:
    for diagnostic in list(builder.warnings.values())[:MAX_ERRORS]:
        warn(diagnostic.message, diagnostic.span, diagnostic.remedy)


def outermost_frame(loader: Loader, file: tree.File | None) -> Frame:
    """The names that the classes of a file see."""
    frame = lookup.top_frame(loader)
    if file and file.classes:
        if file.within and lookup.lookup(file.within.parts[0].name, frame):
            frame = lookup.find_class(file.within, frame).package.frames[0]
        if Path(file.classes[0].span.source.path).stem != "package":  # which is found with its folder
            frame = lookup.file_frame(file.classes, frame)
    return frame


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


def _flatten(builder: Builder, member: Member) -> FlatModel:
    top = Instance(member.resolved.definition)
    try:
        inheritance.expand(top, member.resolved, member.resolved.modifier)
        batches.gather(builder, top)
        choices = _read(builder, top, list(_build_all(builder, top)))
        problem = None
        with builder.errors.gathering():
            problem = design.read(builder, top)
        experiment = _experiment(builder, top.frames)
    except RecursionError:
        raise LimitError("this model is nested too deeply", member.element.span, "split it into parts") from None
    emitted = builder.kept + builder.emitted
    faults = [] if builder.errors.found else [*unbalanced(builder, emitted), *events.unwatched(builder, emitted)]
    for fault in [*check_units(builder, emitted), *faults]:
        builder.errors.add(fault)
    builder.errors.raise_any()
    return pack(builder, emitted, choices, member, top, experiment, problem)


def _read(builder: Builder, top: Instance, built: list[Instance | Leaf]) -> dict[Variable, variables.Choices]:
    """Emits the connections, bindings and equations."""
    leaves = [thing for thing in built if isinstance(thing, Leaf)]
    sections = [
        (section, Scope.of(builder, frame))
        for instance in (top, *built)
        if isinstance(instance, Instance)
        for keyword in ("equation", "algorithm")
        for frame, section in instance.sections(keyword)
    ]
    links = [link for section, scope in sections for link in connections.find_links(section.body, scope)]
    connections.connect_all(builder, links)
    choices = {}
    for leaf in leaves:
        with builder.gathering(leaf.instance):
            if leaf.node >= 0:
                choices[leaf.variable] = variables.read(builder, leaf)
            else:
                bindings.bound_value(builder, leaf)
    for section, scope in sections:
        equations.read_section(section, scope)
    if not builder.errors.found:
        check_used(builder, [leaf.variable for leaf in leaves], top.frames[0].definition)
    return choices


def _build_all(builder: Builder, instance: Instance, copies: int = 1) -> Iterator[Instance | Leaf]:
    """Everything below an instance, in order of declaration. There will be `copies` instances like it."""
    limits.check("components", copies, "the number of components", instance.span)
    alike = Counter(map(_sure_class, instance.order))
    for member in instance.order:
        built = None
        with builder.errors.gathering():
            built = None if references.is_outer(member) else components.build(builder, member)
        if isinstance(built, Leaf):
            yield built
        for child in built.instances if isinstance(built, Composite) and not built.row else ():
            yield child
            name = "" if child.definition is instance.definition else _sure_class(member)  # that has its own error
            yield from _build_all(builder, child, copies * (alike[name] if name else 1))


def _sure_class(member: Member) -> str:
    element: Any = member.element
    return "" if element.condition or element.dimensions or member.batch else str(element.type_name)


def _experiment(builder: Builder, frames: list[Frame]) -> dict[str, float]:
    for frame in frames:
        for span in frame.definition.annotations:
            if "experiment" in span.source.text[span.start : span.end]:
                for argument in parse_annotation(span).arguments:
                    if [part.name for part in argument.path] == ["experiment"] and argument.modification:
                        return dict(_settings(argument.modification, Scope.of(builder, frame)))
    return {}


def _settings(experiment: tree.Modification, scope: Scope) -> Iterator[tuple[str, float]]:
    for argument in experiment.arguments:
        name, node = (
            "".join(part.name for part in argument.path),
            argument.modification and argument.modification.value,
        )
        if name in EXPERIMENT and node:
            numbers = static.numbers(expressions.number(node, scope), scope, node.span, name)
            if numbers.size != 1:
                raise EqdslError(f"{name} must be a single number", node.span, "remove the braces")
            yield name, numbers.item()
