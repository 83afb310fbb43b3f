"""Runs the flattening: builds the components, connects them, reads the equations, checks and packs the result."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from eqdsl.base import limits
from eqdsl.base.diagnostics import MAX_ERRORS, EqdslError, LimitError, Source, issue_warning
from eqdsl.base.log import logger
from eqdsl.flatten.checks import conformance
from eqdsl.flatten.checks.balance import unbalanced
from eqdsl.flatten.checks.discrete import check_discrete
from eqdsl.flatten.checks.units import check_units
from eqdsl.flatten.classes import inheritance, lookup
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.classes.resolver import outermost_frame
from eqdsl.flatten.equations import connections, design, experiment, sections, semilinear, variables
from eqdsl.flatten.evaluate import expressions
from eqdsl.flatten.functions import calls
from eqdsl.flatten.instances import batches, bindings, components, given, inner_outer
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.packing import pack
from eqdsl.flatten.state.built import Components, Composite, Leaf
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import collector_paused, parse_expression

RUNNABLE_KINDS = ("model", "block", "class", "optimization")

# Enough frames for calls and brackets that are nested up to the limit on nesting.
RECURSION_LIMIT = 5000


@dataclass(frozen=True)
class Program:
    """The class to compile, and where to find what it names."""

    loader: Loader
    file: tree.File | None
    name: str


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


def flatten(program: Program, overrides: Mapping[str, Any]) -> FlatModel:
    """`overrides` are the values and attributes given from outside, by name.

    The first attempt takes every array of components as one instance, and batches like components. Where they turn
    out to differ in structure, flattening starts again with them apart.
    """
    split: set[tuple[str, ...]] = set()
    may_batch = True
    while True:
        context = Context(Evaluation(), Components(split, may_batch), overrides)
        try:
            with collector_paused(), _room_to_recurse():
                flat = _attempt(context, program)
        except Split as request:
            if request.paths <= split:  # no array is at fault, so a batch is
                assert may_batch
                may_batch = False
            split |= request.paths
            logger.info("flattening starts again, because components that were built together differ")
            continue
        except EqdslError as error:
            is_over_limit = isinstance(error, LimitError) and len(error.diagnostics) == 1
            if not context.components.batch_names or is_over_limit:
                _release_warnings(context)
                raise
        else:
            if not context.components.batch_names or not context.findings.warnings:
                _release_warnings(context)
                return flat
        logger.info("flattening starts again without batches, so that each message names its own component")
        may_batch = False


def _release_warnings(context: Context) -> None:
    for diagnostic in list(context.findings.warnings.values())[:MAX_ERRORS]:
        issue_warning(diagnostic)


def _find_model(context: Context, program: Program) -> Member:
    name = program.name
    reference = parse_expression(Source("<class name>", name))
    if not isinstance(reference, tree.Reference):
        raise EqdslError(f"'{name}' is not the name of a class", None, "write it as Package.Model")
    member = lookup.find_class(reference, outermost_frame(program.loader, program.file, context.findings.warn))
    kind = member.resolved.kind
    if "partial" in member.resolved.prefixes:
        kind = f"partial {kind}"
    if kind in RUNNABLE_KINDS:
        return member
    elements = member.resolved.definition.elements
    models = [element.name for element in elements if isinstance(element, tree.Class) and element.kind == "model"]
    remedy = "choose a model with -m"
    if models:
        remedy += f", such as {name}.{models[-1]}"
    raise EqdslError(f"'{name}' is a {kind}, which cannot be run", member.element.span, remedy)


def _attempt(context: Context, program: Program) -> FlatModel:
    member = _find_model(context, program)
    errors = context.findings.errors
    top = Instance(member.resolved.definition)
    problem = None
    try:
        inheritance.expand(top, member.resolved, member.resolved.modifier)
        batches.gather(context, top)
        built = list(_build_all(context, top))
        instances = [top, *(each for each in built if isinstance(each, Instance))]
        choices = _read(context, instances, [each for each in built if isinstance(each, Leaf)])
        with errors.gathering():
            problem = design.read(context, top)
        settings = experiment.read(context, top)
        conformance.check_declarations(context, instances)
    except RecursionError:
        raise LimitError("this model is nested too deeply", member.element.span, "split it into parts") from None
    _check(context)
    semilinear.rewrite_chains(context)
    return pack(context, member, top, choices, settings, problem)


def _build_all(context: Context, instance: Instance, copies: int = 1) -> Iterator[Instance | Leaf]:
    """Everything below an instance, in order of declaration.

    There will be at least `copies` instances like this one. So a model that doubles at each level is refused early.
    """
    limits.check("components", copies, "the number of components", instance.span)
    alike = Counter(_certain_class(context, member) for member in instance.order)
    for member in instance.order:
        if inner_outer.is_only_outer(member):
            continue
        built = None
        with context.findings.errors.gathering():
            built = components.build(context, member)
        if isinstance(built, Leaf):
            yield built
        if not isinstance(built, Composite) or built.row:  # a batch is walked for its first row only
            continue
        class_name = _certain_class(context, member)
        for child in built.instances:
            yield child
            contains_itself = child.definition is instance.definition  # which has an error of its own
            siblings = alike[class_name] if class_name and not contains_itself else 1
            yield from _build_all(context, child, copies * siblings)


def _certain_class(context: Context, member: Member) -> str:
    """The name of a component's class, if it is sure to become one instance of its own."""
    element = member.element
    assert isinstance(element, tree.Component)
    if element.condition or element.dimensions or member in context.components.batch_rows:
        return ""
    return str(element.type_name)


def _read(context: Context, instances: list[Instance], leaves: list[Leaf]) -> dict[Variable, variables.Choices]:
    """Emits the connections, then the bindings and attributes, then the equations."""
    all_sections = [
        (section, Scope.of(context, frame))
        for instance in instances
        for keyword in ("equation", "algorithm")
        for frame, section in instance.sections(keyword)
    ]
    links = [link for section, scope in all_sections for link in connections.find_links(section.body, scope)]
    connections.connect_all(context, links)
    choices = {}
    for leaf in leaves:
        with context.findings.gathering(leaf.instance):
            if leaf.has_symbols:
                choices[leaf.variable] = variables.read(context, leaf)
            else:
                bindings.bound_value(context, leaf)
    for section, scope in all_sections:
        sections.read_section(section, scope)
    if not context.findings.errors.found:
        given.check_all_used(context, [leaf.variable for leaf in leaves], instances[0].frames[0].definition)
    return choices


def _check(context: Context) -> None:
    """Raises all errors found so far, and those of the whole model."""
    errors = context.findings.errors
    emitted = context.output.everything()
    is_complete = not errors.found  # otherwise equations are missing, and counting them would mislead
    faults = check_units(context, emitted)
    if is_complete:
        faults += unbalanced(context, emitted)
        faults += check_discrete(context, emitted)
    for fault in faults:
        errors.add(fault)
    errors.raise_any()
