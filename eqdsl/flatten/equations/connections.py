"""connect() to equations: equal potentials, flows that sum to zero, and the mixing rule for streams."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join, partition
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span
from eqdsl.base.graphs import connected_parts
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.evaluate import loops, references
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.instances import components, static
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Context, Scope, Streams
from eqdsl.flatten.values import REAL, Value, check_size, constant, scalar_pairs, spread
from eqdsl.ir.arena import SYMBOL, Variability
from eqdsl.ir.model import Kind, Origin, Wire
from eqdsl.syntax import tree

# Below this flow, what enters a junction counts equally, which keeps the mixture defined at rest.
SMALL_FLOW = 1e-12


class Link(NamedTuple):
    """Pairs of connector variables. An end is 2*node, plus 1 if it is seen from within its own model."""

    ends: Array
    span: Span
    instance: Instance


def find_links(body: tree.Body, scope: Scope) -> list[Link]:
    links: list[Link] = []
    for clause in body if len(scope) else ():
        if _has_connect(clause):
            with scope.context.findings.gathering(scope.instance):
                links += [link for _, found in by_rows(scope, partial(_links, clause)) for link in found]
    return links


def _has_connect(clause: tree.Clause) -> bool:
    if isinstance(clause, tree.Connect | tree.Equality):
        return isinstance(clause, tree.Connect)
    bodies = [getattr(clause, "body", ()), getattr(clause, "otherwise", ())]
    bodies += [body for _, body in getattr(clause, "branches", ())]
    return any(_has_connect(inner) for body in bodies for inner in body)


def _links(clause: tree.Clause, scope: Scope) -> list[Link]:
    if isinstance(clause, tree.Connect):
        return list(_connect(clause, scope))
    if isinstance(clause, tree.For):
        return find_links(*loops.enter_loop(clause, scope))
    if isinstance(clause, tree.If):
        branch = next(live_branches(clause.branches, clause.otherwise, scope, Variability.PARAMETER))
        if branch.test is None:
            return find_links(branch.body, scope)
    raise EqdslError("a connection cannot change during the run", clause.span, "switch the flow instead, with a valve")


def _connect(clause: tree.Connect, scope: Scope) -> Iterator[Link]:
    context, sides = scope.context, (clause.left, clause.right)
    try:
        left, right = (references.evaluate(side, scope) for side in sides)
    except references.Absent:
        return
    if 0 in left.shape and left.shape == right.shape:
        return
    if scope.instance.parent is None:
        ends = tuple((side.parts[0].name, side.span.text.partition(side.parts[0].name)[2]) for side in sides)
        context.output.wires[clause] = Wire(ends, left.type.name, frozenset(getattr(left, "fields", ())))
    outside = [_is_own_connector(side, scope) for side in sides]
    for pair in scalar_pairs(left, right, "these connectors", clause.span):
        if not all(value.symbolic and value.data.size for value in pair):
            continue
        if any(context.arena.op.item(value.data.item(0)) != SYMBOL for value in pair):
            if context.algebra.variability(pair[0]) == context.algebra.variability(pair[1]) == Variability.CONSTANT:
                continue
            raise EqdslError(
                "a connection cannot change during the run",
                clause.span,
                "use Integer parameters as subscripts",
            )
        leaves = [context.symbols.leaf_of(context.arena.operands.item(value.data.item(0), 0)) for value in pair]
        _check_ends(leaves, clause)
        if leaves[0].kind == Kind.PARAMETER:
            if not np.allclose(static.peek(context, pair[0]), static.peek(context, pair[1]), rtol=1e-9, atol=0):
                message = f"the parameter '{leaves[0].variable.path[-1].name}' differs between these connectors"
                raise EqdslError(message, clause.span, "give both the same value")
        else:
            nodes = [2 * spread(value.data, len(scope)).ravel() + own for value, own in zip(pair, outside, strict=True)]
            yield Link(np.array(nodes).T, clause.span, scope.instance)


def _is_own_connector(reference: tree.Reference, scope: Scope) -> bool:
    member, _ = lookup.find(reference, scope.frame)
    return member.resolved.kind == "connector"


def _check_ends(leaves: list[Leaf], clause: tree.Connect) -> None:
    for leaf, side in zip(leaves, (clause.left, clause.right), strict=True):
        if "connector" not in leaf.variable.flags:
            raise EqdslError(f"'{side}' is not a connector", side.span, "write an equation, or declare a connector")
    roles = [leaf.variable.flags & {"flow", "stream", "parameter"} for leaf in leaves]
    if roles[0] != roles[1]:
        message = f"'{leaves[0].variable.path[-1].name}' is a {min(roles[0] ^ roles[1])} on one side only"
        raise EqdslError(message, clause.span, "connect connectors of the same class")


def connect_all(context: Context, links: list[Link]) -> None:
    role = {flag: _nodes_with(context, flag) for flag in ("flow", "stream", "output")}
    streams = context.streams = _own_streams(context)
    inside = np.zeros(context.arena.size, bool)
    for link, members in _sets(links):
        nodes, outside, owner = members // 2, members % 2 == 1, link.instance
        inside[nodes[~outside]] = True
        first = nodes.flat[0]
        if role["stream"][first]:
            _mix(context, streams, nodes, outside, link)
        elif role["flow"][first]:
            flows = Value(
                np.where(outside, context.arena.apply("neg", nodes), nodes) if outside.any() else nodes,
                REAL,
                True,
            )
            context.output.emit(
                Category.EQUATIONS,
                context.algebra.reduce("add", flows, link.span),
                Origin(link.span, "flow sum"),
                owner,
            )
        else:
            if role["output"][nodes].any() and ((role["output"][nodes] & ~outside).sum(axis=1) > 1).any():
                remedy = "give each signal one source"
                context.findings.errors.add(Diagnostic("two outputs are connected to each other", link.span, remedy))
            is_real = context.symbols.leaf_of(context.arena.symbol_of(first).item()).type == REAL
            equal = Value(context.arena.apply("sub", nodes[:, :1], nodes[:, 1:], span=link.span), REAL, True)
            context.output.emit(
                Category.EQUATIONS if is_real else Category.DISCRETE_EQUATIONS,
                equal,
                Origin(link.span, "connection"),
                owner,
            )
    _zero_loose_flows(context, inside)


def _zero_loose_flows(context: Context, inside: Array) -> None:
    for leaf in context.symbols.leaves:
        if {"flow", "connector"} <= leaf.variable.flags:
            nodes = leaf.symbols.data.ravel()
            model = leaf.instance.model
            for span, own in (
                () if inside[nodes].all() else context.output.by_place(model.span or leaf.variable.span, nodes)
            ):
                if len(loose := own[~inside[own]]):
                    context.output.emitted.append(
                        Emitted(Category.EQUATIONS, loose, Origin(span, "unconnected"), model.parent)
                    )


def _nodes_with(context: Context, flag: str) -> Array:
    marked = np.zeros(context.arena.size, bool)
    for leaf in context.symbols.leaves:
        marked[leaf.node : leaf.node + leaf.variable.size] = flag in leaf.variable.flags
    return marked


def _sets(links: list[Link]) -> Iterator[tuple[Link, Array]]:
    """Connection sets, one to a row, batched by size and by their first link. Outer models come first."""
    if not links:
        return
    links = sorted(links, key=lambda link: len(link.instance.path))
    ends, edges = np.unique(join(link.ends for link in links), return_inverse=True)
    labels = connected_parts(len(ends), edges[0::2], edges[1::2])
    sizes = np.bincount(labels)
    first_link = np.full(len(sizes), len(links))
    np.minimum.at(first_link, labels[edges[0::2]], np.repeat(np.arange(len(links)), [len(link.ends) for link in links]))
    ordered, starts = ends[np.argsort(labels, kind="stable")], np.cumsum(sizes) - sizes
    for sets in partition(np.column_stack([first_link, sizes])):
        yield links[first_link[sets[0]]], ordered[starts[sets, None] + np.arange(sizes[sets[0]])]


def _own_streams(context: Context) -> Streams:
    """Until it is connected, what enters a port is what would leave it."""
    streams = Streams(np.full(context.symbols.count, -1), np.full(context.symbols.count, -1))
    for leaf in context.symbols.leaves:
        if "stream" in leaf.variable.flags:
            siblings = [components.build(context, member) for member in leaf.instance.order]
            flows = [s for s in siblings if isinstance(s, Leaf) and "flow" in s.variable.flags and not s.shape]
            if len(flows) != 1:
                message = "a connector with stream variables needs exactly one scalar flow variable"
                raise EqdslError(message, leaf.variable.span, "declare one with 'flow'")
            own = leaf.symbols.data.reshape(leaf.instance.count, -1)
            symbols = context.arena.symbol_of(own)
            streams.entering[symbols], streams.flow[symbols] = own, flows[0].symbols.data[:, None]
    return streams


def _mix(context: Context, streams: Streams, nodes: Array, outside: Array, link: Link) -> None:
    """Each port receives the mean of what the others send in, weighted by their flows."""
    arena, size = context.arena, nodes.shape[1]
    if size < 2:
        return
    symbols = arena.symbol_of(nodes)
    check_size([len(nodes), size, size], link.span)
    others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, -1)
    sent = Value(np.where(outside, streams.entering[symbols], nodes)[:, others], REAL, True)
    if size == 2:
        mixed = sent.data[..., 0]
    else:
        flows = streams.flow[symbols]
        inflow = Value(np.where(outside, flows, arena.apply("neg", flows)), REAL, True)
        weights = context.algebra.apply("max", REAL, inflow, constant(SMALL_FLOW, REAL)).map(
            lambda data: data[:, others]
        )
        carried = context.algebra.reduce("add", context.algebra.apply("mul", REAL, weights, sent), link.span)
        mixed = context.algebra.apply("div", REAL, carried, context.algebra.reduce("add", weights, link.span)).data
    streams.entering[symbols[~outside]] = mixed[~outside]
    if outside.any():
        leaving = Value(arena.apply("sub", nodes[outside], mixed[outside], span=link.span), REAL, True)
        context.output.emit(Category.EQUATIONS, leaving, Origin(link.span, "connection"), link.instance)
