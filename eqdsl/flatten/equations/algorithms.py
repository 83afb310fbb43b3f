"""An algorithm section of a model, as equations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.equations.scalars import Scalars, equate
from eqdsl.flatten.evaluate import events, references
from eqdsl.flatten.functions import statements
from eqdsl.flatten.instances import bindings
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import Record, Term, Value, spread
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree


def read(section: tree.Section, scope: Scope) -> list[Scalars]:
    """An algorithm stands for one equation for each variable that it assigns."""
    context = scope.context
    variables: dict[tuple[tree.Part, ...], tuple[Value, bool]] = {}
    inner = replace(scope, locals={}, budget=[0])
    for reference, variable, in_when in _assigned(section, scope):
        if context.algebra.variability(variable) < Variability.DISCRETE and variable.data.size:
            raise EqdslError(f"'{reference}' is a parameter or constant", reference.span, "assign to a variable")
        variables[reference.parts] = variable, in_when
        held = (in_when or context.algebra.variability(variable) == Variability.DISCRETE) and not section.initial
        first = events.pre(context, variable) if held else _start(variable, context)
        inner.locals = _planted(inner.locals, reference, 1, first, scope)
    inner.assigned = frozenset(inner.locals)
    statements.execute(section.body, inner)
    found = []
    for parts, (variable, in_when) in variables.items():
        result = references.evaluate(tree.Reference(section.span, parts), inner)
        for scalars in equate(variable, result, scope, section.span):
            found.append(scalars._replace(discrete=scalars.discrete | in_when))
            if in_when:
                context.symbols.assigned_in_when.append(context.arena.symbol_of(scalars.left))
    return found


def _assigned(section: tree.Section, scope: Scope) -> list[tuple[tree.Reference, Value, bool]]:
    """Each assigned variable once, with records taken apart."""
    found: dict[str, tuple[tree.Reference, Value, bool]] = {}
    pending = list(statements.targets(section.body))
    for reference, in_when in pending:
        term, name = references.evaluate(reference, scope), str(reference)
        if isinstance(term, Record):
            parts = [(*reference.parts, tree.Part(reference.span, field)) for field in term.fields]
            pending += [(replace(reference, parts=each), in_when) for each in parts]
        else:
            found[name] = reference, term, in_when or (name in found and found[name][2])
    return list(found.values())


def _planted(terms: dict[str, Term], path: tree.Reference, depth: int, value: Value, scope: Scope) -> dict[str, Term]:
    """The terms with the value put at the end of a dotted path, inside the components on the way."""
    name = path.parts[depth - 1].name
    if depth == len(path.parts):
        return {**terms, name: value}
    holder = terms.get(name) or references.evaluate(replace(path, parts=path.parts[:depth]), scope)
    assert isinstance(holder, Record)
    return {**terms, name: holder._replace(fields=_planted(holder.fields, path, depth + 1, value, scope))}


def _start(variable: Value, context: Context) -> Value:
    symbols = context.arena.symbol_of(variable.data)
    leaf = context.symbols.leaf_of(symbols.flat[0]) if symbols.size else None
    start = bindings.attribute(context, leaf, "start") if leaf else None
    if leaf is None or start is None:
        return Value(np.zeros((1, *variable.shape)), variable.type)
    data = spread(start.data, leaf.variable.size)[symbols - leaf.variable.first]
    return Value(data, variable.type, start.symbolic)
