"""Reads an optimization class. Its objective and constraints become hidden variables of the model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.builtins.points import symbols_for
from eqdsl.flatten.classes import modifiers
from eqdsl.flatten.classes.members import Frame, Instance
from eqdsl.flatten.evaluate import loops
from eqdsl.flatten.instances import bindings
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import INTEGER, REAL, Value, filled, plain, same_shape, spread
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Constraint, Design, Flag, Kind, Origin
from eqdsl.syntax import tree

COLUMNS_OF_A_POINT = 3


class Objective(NamedTuple):
    value: Value
    scope: Scope
    span: Span
    keyword: str


def read(context: Context, top: Instance) -> Design | None:
    if not any(frame.definition.kind == "optimization" for frame in top.frames):
        _refuse_constraints(top)
        return None
    symbol = None
    objective = _objective(context, top, ("objective", "maximize"))
    if objective:
        symbol = symbols_for(objective.value, objective.scope, objective.span).item()
    integrand = _objective(context, top, ("objectiveIntegrand",))
    integral = _integral(integrand) if integrand else None
    constraints = []
    for frame, section in top.sections("constraint"):
        constraints += _read_body(section.body, _scope(context, frame))
    return Design(
        span=top.frames[0].definition.span,
        static=bool(_setting(context, top, "static").data.item()),
        start_time=context.arena.symbol_of(_setting(context, top, "startTime").data).item(),
        final_time=context.arena.symbol_of(_setting(context, top, "finalTime").data).item(),
        objective=symbol,
        objective_span=objective.span if objective else None,
        objective_along_path=bool(objective and _varies(context, objective.value)),
        integrand=integral,
        constraints=constraints,
        free=_free_parameters(context),
        points=join(context.output.points).reshape(-1, COLUMNS_OF_A_POINT),
        maximize=bool(objective and objective.keyword == "maximize"),
    )


def _refuse_constraints(top: Instance) -> None:
    sections = [section for _, section in top.sections("constraint")]
    if sections:
        raise EqdslError("only an optimization class has constraints", sections[0].span, "use assert in a model")


def _scope(context: Context, frame: Frame) -> Scope:
    return replace(Scope.of(context, frame), in_design=True)


def _setting(context: Context, top: Instance, name: str) -> Value:
    frame = top.frames[0]
    return _scope(context, frame).value(tree.name_at(frame.definition.span, name))


def _varies(context: Context, value: Value) -> bool:
    return context.algebra.variability(value) > Variability.PARAMETER


def _objective(context: Context, top: Instance, keywords: tuple[str, ...]) -> Objective | None:
    """The one of these settings that the class gives, or else the nearest base that gives one."""
    for frame in top.frames:
        if frame.definition.kind != "optimization":
            continue
        header = modifiers.read(frame.definition.header, frame)
        present = [keyword for keyword in keywords if header.child(keyword).value]
        if not present:
            continue
        keyword, *others = present
        if others:
            remedy = "keep one, and give the other term a minus sign in it"
            raise EqdslError(f"both '{keyword}' and '{others[0]}' are given", header.child(others[0]).span, remedy)
        binding = header.child(keyword).value
        assert binding
        scope = _scope(context, frame)
        span = binding.expression.span
        value = scope.number(binding.expression)
        if value.shape:
            raise EqdslError(f"'{keyword}' must be a single number", span, "add its elements with sum(...)")
        return Objective(value, scope, span, keyword)
    return None


def _integral(integrand: Objective) -> int:
    """The symbol of a state that integrates the value from the start."""
    value, scope, span, _ = integrand
    context = scope.context
    state = context.symbols.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, Flag.DESIGN)
    derivative = scope.algebra.apply("der", REAL, state)
    context.output.emit(Category.EQUATIONS, scope.algebra.apply("sub", REAL, derivative, value), Origin(span))
    context.output.emit(Category.INITIAL_EQUATIONS, state, Origin(span))
    return int(context.arena.symbol_of(state.data).item())


def _read_body(body: tree.Body, scope: Scope) -> list[Constraint]:
    constraints: list[Constraint] = []
    if not len(scope):
        return constraints
    for clause in body:
        with scope.context.findings.gathering(scope.instance):
            for _, found in by_rows(scope, partial(_read_clause, clause)):
                constraints += found
    return constraints


def _read_clause(clause: tree.Clause, scope: Scope) -> list[Constraint]:
    if isinstance(clause, tree.For):
        return _read_body(*loops.enter_loop(clause, scope))
    assert isinstance(clause, tree.Constraint)
    left = scope.number(clause.left)
    right = scope.number(clause.right)
    same_shape([side for side in (left, right) if side.shape], "the two sides", clause.span)
    difference = scope.algebra.apply("sub", REAL, left, right, span=clause.span)
    scope.context.output.emit(Category.UNITS, difference, Origin(clause.span))

    def symbols(side: Value, span: Span) -> SymbolIds:
        if side.shape != difference.shape:
            side = plain(filled(side, difference.shape, span), span)
        return symbols_for(side, scope, span).ravel()

    sides = (symbols(left, clause.left.span), symbols(right, clause.right.span))
    return [Constraint(clause.span, clause.operator, *sides, along_path=_varies(scope.context, difference))]


def _free_parameters(context: Context) -> SymbolIds:
    free = []
    for leaf in list(context.symbols.leaves):
        is_free = bindings.structural_attribute(context, leaf, "free")
        if is_free is None or not is_free.any():
            continue
        if leaf.kind != Kind.PARAMETER or leaf.type not in (REAL, INTEGER):
            remedy = "free a Real or Integer parameter; bind an input to one"
            span = leaf.modifier.child("free").span or leaf.variable.span
            raise EqdslError(f"'{leaf.variable.key}' cannot be free", span, remedy)
        free.append(leaf.variable.symbols[spread(is_free, leaf.variable.size) > 0])
    return np.sort(join(free))
