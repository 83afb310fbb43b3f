"""An algorithm section of a model, as one equation for each variable that it assigns (Modelica 3.6, section 11.1.2).

Each assigned variable becomes a local. A discrete element starts from its `pre` value and any other from its start
value. The statements are run symbolically, and the variable is equated to what its local has become.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.equations.scalars import Scalars, equate
from eqdsl.flatten.evaluate import events, loops
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.functions import statements
from eqdsl.flatten.instances import bindings
from eqdsl.flatten.state.built import NO_NODE, Leaf
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import ONE, REAL, ZERO, Record, Term, Value, spread, values_in
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree


class Target(NamedTuple):
    """A whole variable of which the section assigns at least one element."""

    reference: tree.Reference  # without subscripts
    variable: Value


def read(section: tree.Section, scope: Scope) -> list[Scalars]:
    context = scope.context
    targets = _targets(section.body, scope)
    set_in_when = _set_in_when(section.body, scope)
    inner = replace(scope, locals={}, budget=[0])
    for reference, variable in targets:
        inner.locals = _planted(inner.locals, reference, _first_value(variable, set_in_when, scope), scope)
    inner.assigned = frozenset(inner.locals)
    statements.execute(section.body, inner)
    found = []
    for reference, variable in targets:
        for scalars in equate(variable, inner.evaluate(reference), scope, section.span):
            symbols = context.arena.symbol_of(scalars.left)
            in_when = np.isin(symbols, set_in_when)
            found.append(scalars._replace(discrete=scalars.discrete | in_when))
            if in_when.any():
                context.symbols.assigned_in_when.append(symbols[in_when])
                held = Value(scalars.right[in_when], REAL, True)
                context.output.emit(Category.HELD, held, Origin(reference.span, message=str(reference)))
    return found


def _assigned_names(clause: tree.Assignment) -> list[tree.Reference]:
    items = clause.target.items if isinstance(clause.target, tree.Outputs) else (clause.target,)
    return [item for item in items if isinstance(item, tree.Reference)]


def _names_in(body: tree.Body) -> Iterator[tree.Reference]:
    """All assigned names, without their subscripts."""
    for clause in body:
        if isinstance(clause, tree.Assignment):
            yield from (name.without_subscripts() for name in _assigned_names(clause))
        for inner in tree.bodies(clause):
            yield from _names_in(inner)


def _targets(body: tree.Body, scope: Scope) -> list[Target]:
    """Each assigned variable once, with records taken apart."""
    found: dict[str, Target] = {}
    pending = list(_names_in(body))
    for reference in pending:
        term = scope.evaluate(reference)
        if isinstance(term, Record):
            fields = [tree.Part(reference.span, name) for name in term.fields]
            pending += [replace(reference, parts=(*reference.parts, field)) for field in fields]
        elif term.data.size and scope.algebra.variability(term) < Variability.DISCRETE:
            remedy = "assign to a variable, or in an initial algorithm to a parameter with fixed = false"
            raise EqdslError(f"'{reference}' is a parameter or constant", reference.span, remedy)
        elif term.data.size and not scope.context.symbols.leaf_at(term.data.item(0)):
            raise EqdslError(f"'{reference}' cannot be assigned", reference.span, "assign to a variable")
        else:
            found.setdefault(str(reference), Target(reference, term))
    return list(found.values())


def _set_in_when(body: tree.Body, scope: Scope) -> SymbolIds:
    """The elements that the when statements assign. Only those are discrete, not the rest of their arrays."""
    output = scope.context.output
    emitted_before = len(output.emitted)
    symbols = _elements(body, scope.without_events(), in_when=False)
    del output.emitted[emitted_before:]  # these expressions are read again when the statements run
    return symbols


def _elements(body: tree.Body, scope: Scope, in_when: bool) -> SymbolIds:
    found = []
    for clause in body:
        if not len(scope) or not (in_when or _has_when(clause)):
            continue
        try:
            found += [symbols for _, symbols in by_rows(scope, partial(_elements_of_clause, clause, in_when))]
        except EqdslError:  # as in a while loop, whose subscripts are not known here
            found += [_symbols_in(scope.evaluate(name), scope) for name in _names_in((clause,))]
    return join(found)


def _elements_of_clause(clause: tree.Clause, in_when: bool, scope: Scope) -> SymbolIds:
    if isinstance(clause, tree.Assignment):
        return join(_elements_of_name(name, scope) for name in _assigned_names(clause))
    if isinstance(clause, tree.For):
        return _elements(*loops.enter_loop(clause, scope), in_when)
    if isinstance(clause, tree.If):
        live = live_branches(clause.branches, clause.otherwise, scope, Variability.COUNT)
        return join(_elements(branch.body, branch.scope, in_when) for branch in live)
    return join(_elements(body, scope, in_when or isinstance(clause, tree.When)) for body in tree.bodies(clause))


def _elements_of_name(name: tree.Reference, scope: Scope) -> SymbolIds:
    """With a subscript that varies, any element may be meant."""
    symbols = _symbols_in(scope.evaluate(name), scope)
    if (symbols < 0).any():
        return _symbols_in(scope.evaluate(name.without_subscripts()), scope)
    return symbols


def _symbols_in(term: Term, scope: Scope) -> SymbolIds:
    return join(scope.context.arena.symbol_of(value.data) for value in values_in(term) if value.symbolic)


def _has_when(clause: tree.Clause) -> bool:
    return isinstance(clause, tree.When) or any(_has_when(inner) for body in tree.bodies(clause) for inner in body)


def _first_value(variable: Value, set_in_when: SymbolIds, scope: Scope) -> Value:
    if not variable.data.size:
        return variable
    context = scope.context
    symbols = context.arena.symbol_of(variable.data)
    if scope.in_initial:
        return _start_values(variable, scope)
    is_discrete = np.isin(symbols, set_in_when) | (context.arena.variability[variable.data] == Variability.DISCRETE)
    if not is_discrete.any():
        return _start_values(variable, scope)
    before = events.pre(context, variable)
    if is_discrete.all():
        return before
    start = scope.algebra.nodes(_start_values(variable, scope))
    return before._replace(data=np.where(is_discrete, before.data, start))


def _start_values(variable: Value, scope: Scope) -> Value:
    context = scope.context
    symbols = context.arena.symbol_of(variable.data)
    nodes = np.full(symbols.shape, NO_NODE)
    while (nodes == NO_NODE).any():  # once, unless the variable lies in an array of components that is taken apart
        leaf = context.symbols.leaf_of(symbols[nodes == NO_NODE].item(0))
        start = _start_value(leaf, scope)
        offsets = symbols - leaf.variable.first
        is_own = (offsets >= 0) & (offsets < leaf.variable.size)
        if is_own.all():
            return Value(spread(start.data, leaf.variable.size)[offsets], variable.type, start.symbolic)
        nodes[is_own] = spread(scope.algebra.nodes(start), leaf.variable.size)[offsets[is_own]]
    return Value(nodes, variable.type, True)


def _start_value(leaf: Leaf, scope: Scope) -> Value:
    """The start attribute; without one, the first literal, or the value nearest zero from min to max."""
    if start := bindings.attribute(scope.context, leaf, "start"):
        return start
    start = ONE if leaf.type.literals else ZERO
    if lowest := bindings.attribute(scope.context, leaf, "min"):
        start = scope.algebra.apply("max", leaf.type, start, lowest)
    if highest := bindings.attribute(scope.context, leaf, "max"):
        start = scope.algebra.apply("min", leaf.type, start, highest)
    return start


def _planted(
    terms: dict[str, Term], path: tree.Reference, value: Value, scope: Scope, depth: int = 1
) -> dict[str, Term]:
    """The terms with the value put at the end of a dotted path, inside the components on the way."""
    name = path.parts[depth - 1].name
    if depth == len(path.parts):
        return {**terms, name: value}
    holder = terms.get(name) or scope.evaluate(replace(path, parts=path.parts[:depth]))
    assert isinstance(holder, Record)
    return {**terms, name: holder._replace(fields=_planted(holder.fields, path, value, scope, depth + 1))}
