"""connect() to equations: equal potentials, and flows that sum to zero (Modelica 3.6, section 9.2).

The connections are gathered as links between scalars. The connected parts of that graph are the connection sets. A
connector takes part twice: from outside its model, and from within it. These are two separate ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, join, partition
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span
from eqdsl.base.graphs import connected_parts
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.equations import streams
from eqdsl.flatten.evaluate import loops, references
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Connections, Context, Scope
from eqdsl.flatten.values import BOOLEAN, ONE, REAL, STRING, Record, Term, Value, constant, scalar_pairs
from eqdsl.ir.arena import Nodes, Variability
from eqdsl.ir.model import Flag, Kind, Origin, OriginRole, Wire
from eqdsl.syntax import tree

SAME_PARAMETER = 1e-9  # relative


class Link(NamedTuple):
    """The pairs of scalars that one connect() joins."""

    nodes: Nodes  # a row for each pair
    from_within: tuple[bool, bool]  # for each side, whether it is a connector of the model that connects it
    span: Span
    instance: Instance


def find_links(body: tree.Body, scope: Scope) -> list[Link]:
    links: list[Link] = []
    if not len(scope):
        return links
    scope = replace(scope, in_connect=True)
    for clause in filter(_has_connect, body):
        with scope.context.findings.gathering(scope.instance):
            for _, found in by_rows(scope, partial(_links, clause)):
                links += found
    return links


def _has_connect(clause: tree.Clause) -> bool:
    if isinstance(clause, tree.Connect):
        return True
    return any(_has_connect(inner) for body in tree.bodies(clause) for inner in body)


def _links(clause: tree.Clause, scope: Scope) -> list[Link]:
    if isinstance(clause, tree.Connect):
        return _connect(clause, scope)
    if isinstance(clause, tree.For):
        return find_links(*loops.enter_loop(clause, scope))
    if isinstance(clause, tree.If):
        branch = next(live_branches(clause.branches, clause.otherwise, scope, Variability.PARAMETER))
        if branch.test is None:
            return find_links(branch.body, scope)
    raise EqdslError("a connection cannot change during the run", clause.span, "switch the flow instead, with a valve")


def _connect(clause: tree.Connect, scope: Scope) -> list[Link]:
    try:
        left = references.evaluate(clause.left, scope)
        right = references.evaluate(clause.right, scope)
    except references.Absent:
        return []
    if 0 in left.shape and left.shape == right.shape:
        return []
    if scope.instance.parent is None:
        scope.context.output.wires[clause] = _wire(clause, left)
    from_within = (_is_own_connector(clause.left, scope), _is_own_connector(clause.right, scope))
    links = []
    for first, second in scalar_pairs(left, right, "these connectors", clause.span):
        if not first.data.size:
            continue
        if _is_constant(first, scope) or _is_constant(second, scope):
            _compare_constants(first, second, scope, clause.span)
            continue
        leaf = _check_ends(first, second, clause, scope)
        if leaf.kind == Kind.PARAMETER:
            _compare_parameters(first, second, leaf.name, scope, clause.span)
        else:
            nodes = np.column_stack([scope.full(side).data.ravel() for side in (first, second)])
            links.append(Link(nodes, from_within, clause.span, scope.instance))
    return links


def _wire(clause: tree.Connect, connector: Term) -> Wire:
    ends = []
    for side in (clause.left, clause.right):
        part = side.parts[0].name
        ends.append((part, side.span.text.partition(part)[2]))
    variables = connector.fields if isinstance(connector, Record) else {}
    return Wire(tuple(ends), connector.type.name, frozenset(variables))


def _is_own_connector(reference: tree.Reference, scope: Scope) -> bool:
    member, _ = lookup.find(reference, scope.frame)
    return member.resolved.kind == "connector"


def _is_constant(value: Value, scope: Scope) -> bool:
    return scope.algebra.variability(value) == Variability.CONSTANT


def _check_ends(first: Value, second: Value, clause: tree.Connect, scope: Scope) -> Leaf:
    """Returns the variable of the first end."""
    leaves = []
    for value, side in ((first, clause.left), (second, clause.right)):
        leaf = scope.context.symbols.leaf_at(value.data.item(0))
        if leaf is None:
            remedy = "use Integer parameters as subscripts"
            raise EqdslError("a connection cannot change during the run", clause.span, remedy)
        if Flag.CONNECTOR not in leaf.variable.flags:
            raise EqdslError(f"'{side}' is not a connector", side.span, "write an equation, or declare a connector")
        leaves.append(leaf)
    one_sided = (leaves[0].variable.flags ^ leaves[1].variable.flags) & {Flag.FLOW, Flag.STREAM, Flag.PARAMETER}
    if one_sided:
        message = f"'{leaves[0].name}' is a {min(one_sided)} on one side only"
        raise EqdslError(message, clause.span, "connect connectors of the same class")
    return leaves[0]


def _are_equal(first: Value, second: Value, scope: Scope) -> bool:
    if first.type == STRING:
        return bool((first.data == second.data).all())
    return np.allclose(
        static.peek(scope.context, first), static.peek(scope.context, second), rtol=SAME_PARAMETER, atol=0
    )


def _compare_constants(first: Value, second: Value, scope: Scope, span: Span) -> None:
    if max(map(scope.algebra.variability, (first, second))) > Variability.PARAMETER:
        message = "a variable is connected to a constant, which makes no equation"
        scope.context.findings.warn(message, span, "connect connectors of the same class")
    elif not _are_equal(first, second, scope):
        scope.context.findings.warn("a constant or a text differs between these connectors", span, "make them the same")


def _compare_parameters(first: Value, second: Value, name: str, scope: Scope, span: Span) -> None:
    """Values that are set later, without a new compilation, are compared when the model runs."""
    message = f"the parameter '{name}' differs between these connectors"
    if not _are_equal(first, second, scope):
        raise EqdslError(message, span, "give both the same value")
    algebra = scope.algebra
    gap = algebra.apply("abs", REAL, algebra.apply("sub", REAL, first, second))
    allowed = algebra.apply("mul", REAL, constant(SAME_PARAMETER, REAL), algebra.apply("abs", REAL, first))
    agree = algebra.apply("le", BOOLEAN, gap, allowed)
    scope.context.output.emit(Category.CHECKS, algebra.pair(agree, ONE), Origin(span, OriginRole.WARNING, message))


def connect_all(context: Context, links: list[Link]) -> None:
    """Emits the equations of all connection sets, and prepares inStream() and cardinality()."""
    linked = context.arena.symbol_of(join(link.nodes for link in links))
    counts = np.bincount(linked, minlength=context.symbols.count)
    context.connections = Connections(*streams.unconnected(context), counts)
    has_flag = _flags_by_node(context)
    is_connected = np.zeros(context.arena.size, bool)  # from outside its model
    for sets in _sets(links):
        is_connected[sets.nodes[~sets.from_within]] = True
        first = sets.nodes.item(0)
        if has_flag[Flag.STREAM][first]:
            streams.mix(context, sets)
        elif has_flag[Flag.FLOW][first]:
            _sum_flows(context, sets)
        else:
            _check_sources(context, sets, has_flag)
            _equate_potentials(context, sets)
    _zero_unconnected_flows(context, is_connected)


def _flags_by_node(context: Context) -> dict[Flag, Mask]:
    flags = (Flag.FLOW, Flag.STREAM, Flag.INPUT, Flag.OUTPUT, Flag.PROTECTED)
    marked = {flag: np.zeros(context.arena.size, bool) for flag in flags}
    for leaf in context.symbols.leaves:
        for flag in marked.keys() & leaf.variable.flags:
            marked[Flag(flag)][leaf.node : leaf.node + leaf.variable.size] = True
    return marked


def _sets(links: list[Link]) -> Iterator[streams.ConnectionSets]:
    """The connection sets, grouped by their size and their first link. Those of outer models come first."""
    if not links:
        return
    links = sorted(links, key=lambda link: len(link.instance.path))
    # Each node has two ends, which get consecutive numbers.
    ends, vertices = np.unique(join(2 * link.nodes + link.from_within for link in links), return_inverse=True)
    sources, targets = vertices.reshape(-1, 2).T
    set_of_end = connected_parts(len(ends), sources, targets)
    sizes = np.bincount(set_of_end)
    link_of_edge = np.repeat(np.arange(len(links)), [len(link.nodes) for link in links])
    first_link = np.full(len(sizes), len(links))
    np.minimum.at(first_link, set_of_end[sources], link_of_edge)
    ends_by_set = ends[np.argsort(set_of_end, kind="stable")]
    starts = np.cumsum(sizes) - sizes
    for alike in partition(np.column_stack([first_link, sizes])):
        link = links[first_link[alike[0]]]
        nodes, from_within = np.divmod(ends_by_set[starts[alike, np.newaxis] + np.arange(sizes[alike[0]])], 2)
        yield streams.ConnectionSets(nodes, from_within.astype(bool), link.span, link.instance)


def _sum_flows(context: Context, sets: streams.ConnectionSets) -> None:
    flows = sets.nodes
    if sets.from_within.any():
        flows = np.where(sets.from_within, context.arena.apply("neg", flows), flows)
    total = context.algebra.reduce("add", Value(flows, REAL, True), sets.span)
    context.output.emit(Category.EQUATIONS, total, Origin(sets.span, OriginRole.FLOW_SUM), sets.instance)


def _check_sources(context: Context, sets: streams.ConnectionSets, has_flag: dict[Flag, Mask]) -> None:
    """A signal comes from a component's output, or from a public input of the model itself (section 9.3)."""
    outputs = has_flag[Flag.OUTPUT][sets.nodes] & ~sets.from_within
    inputs = has_flag[Flag.INPUT][sets.nodes] & sets.from_within
    if not outputs.any() and not inputs.any():
        return
    public_inputs = inputs & ~has_flag[Flag.PROTECTED][sets.nodes]
    remedy = "give each signal one source"
    if (outputs.sum(axis=1) > 1).any():
        context.findings.errors.add(Diagnostic("two outputs are connected to each other", sets.span, remedy))
    elif ((outputs | public_inputs).sum(axis=1) > 1).any():
        message = "this signal has two sources: an input of the model itself is a source inside it"
        context.findings.warn(message, sets.span, remedy)


def _equate_potentials(context: Context, sets: streams.ConnectionSets) -> None:
    leaf = context.symbols.leaf_of(context.arena.operands.item(sets.nodes.item(0), 0))
    category = Category.EQUATIONS if leaf.type == REAL else Category.DISCRETE_EQUATIONS
    residuals = context.arena.apply("sub", sets.nodes[:, :1], sets.nodes[:, 1:], span=sets.span)
    context.output.emit(category, Value(residuals, REAL, True), Origin(sets.span, OriginRole.CONNECTION), sets.instance)


def _zero_unconnected_flows(context: Context, is_connected: Mask) -> None:
    for leaf in context.symbols.leaves:
        if not {Flag.FLOW, Flag.CONNECTOR} <= leaf.variable.flags:
            continue
        nodes = leaf.symbols.data.ravel()
        if is_connected[nodes].all():
            continue
        model = leaf.instance.model
        for span, own in context.output.by_place(model.span or leaf.variable.span, nodes):
            unconnected = own[~is_connected[own]]
            if len(unconnected):
                origin = Origin(span, OriginRole.UNCONNECTED)
                context.output.emitted.append(Emitted(Category.EQUATIONS, unconnected, origin, model.parent))
