"""The mixing rule for stream variables (Modelica 3.6, section 15.2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, partition
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.instances import bindings, components, static
from eqdsl.flatten.state.built import NO_NODE, Leaf
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import REAL, ZERO, Value, check_size, constant, take
from eqdsl.ir.arena import Nodes
from eqdsl.ir.model import Flag, Origin, OriginRole

# Below this flow, what enters a junction counts equally, which keeps the mixture defined at rest.
SMALL_FLOW = 1e-12


class ConnectionSets(NamedTuple):
    """Connection sets of one size, with a row for each set."""

    nodes: Nodes
    from_within: Mask  # the ends that are connectors of the model that connects them
    span: Span  # of the first connect()
    instance: Instance


def unconnected(context: Context) -> tuple[Nodes, Nodes]:
    """`Connections.entering` and `flow`. Until a port is connected, what enters it is what would leave it."""
    entering = np.full(context.symbols.count, NO_NODE)
    flow = np.full(context.symbols.count, NO_NODE)
    for leaf in context.symbols.leaves:
        if Flag.STREAM in leaf.variable.flags and leaf.variable.size:
            own = leaf.symbols.data.reshape(leaf.instance.count, -1)
            symbols = context.arena.symbol_of(own)
            entering[symbols] = own
            flow[symbols] = _flow_beside(context, leaf).symbols.data[:, np.newaxis]
    return entering, flow


def _flow_beside(context: Context, stream: Leaf) -> Leaf:
    """The flow variable of the connector that a stream variable is in, perhaps inside a record."""
    connector = next((each for each in stream.instance.lineage() if each.kind == "connector"), stream.instance)
    siblings = [components.build(context, member) for member in connector.order]
    flows = [each for each in siblings if isinstance(each, Leaf) and Flag.FLOW in each.variable.flags]
    if len(flows) != 1 or flows[0].shape or connector.count != stream.instance.count:
        message = "a connector with stream variables needs exactly one scalar flow variable"
        raise EqdslError(message, stream.variable.span, "declare one with 'flow'")
    return flows[0]


def mix(context: Context, sets: ConnectionSets) -> None:
    """Each port receives the mean of what the others send in, weighted by their flows."""
    connections = context.connections
    assert connections
    count, size = sets.nodes.shape
    if size < 2:
        return
    check_size([count, size, size], sets.span)
    symbols = context.arena.symbol_of(sets.nodes)
    sent = np.where(sets.from_within, connections.entering[symbols], sets.nodes)
    received = _received(context, sets, sent, connections.flow[symbols])
    from_outside = ~sets.from_within
    connections.entering[symbols[from_outside]] = received[from_outside]
    if sets.from_within.any():
        leaving = context.arena.apply("sub", sets.nodes[sets.from_within], received[sets.from_within], span=sets.span)
        origin = Origin(sets.span, OriginRole.CONNECTION)
        context.output.emit(Category.EQUATIONS, Value(leaving, REAL, True), origin, sets.instance)


def _received(context: Context, sets: ConnectionSets, sent: Nodes, flows: Nodes) -> Nodes:
    """A port whose flow can never enter the junction, such as a sensor's, stays out of the mean."""
    if sent.shape[1] == 2:
        return sent[:, ::-1]
    algebra = context.algebra
    inflows = Value(np.where(sets.from_within, flows, context.arena.apply("neg", flows)), REAL, True)
    weights = algebra.apply("max", REAL, inflows, constant(SMALL_FLOW, REAL))
    carried = algebra.apply("mul", REAL, weights, Value(sent, REAL, True))
    can_send = _can_send(context, flows, sets)
    received = sent.copy()  # a port to which nothing can be sent gets its own value
    for rows in partition(can_send):
        for port in range(sent.shape[1]):
            senders = np.flatnonzero(can_send[rows[0]])
            senders = senders[senders != port]
            if len(senders) == 1:
                received[rows, port] = sent[rows, senders[0]]
            elif len(senders) > 1:
                total = algebra.reduce("add", take(carried, rows).at(senders), sets.span)
                weight = algebra.reduce("add", take(weights, rows).at(senders), sets.span)
                received[rows, port] = algebra.apply("div", REAL, total, weight).data
    return received


def _can_send(context: Context, flows: Nodes, sets: ConnectionSets) -> Mask:
    """False for a component's port with `min >= 0`, and for the model's own port with `max <= 0`."""
    can_send = np.ones(flows.size, bool)
    symbols = context.arena.symbol_of(flows).ravel()
    from_within = sets.from_within.ravel()
    leaves = [context.symbols.leaf_of(symbol) for symbol in symbols.tolist()]
    for ends in partition(np.column_stack([[leaf.node for leaf in leaves], from_within])):
        leaf = leaves[ends[0]]
        is_own = from_within[ends[0]]
        bound = bindings.attribute(context, leaf, "max" if is_own else "min")
        if bound:
            bound = take(bound, symbols[ends] - leaf.variable.first)
            is_open = context.algebra.less(ZERO, bound) if is_own else context.algebra.less(bound, ZERO)
            scope = Scope.of(context, leaf.instance.frames[0])
            can_send[ends] = static.numbers(is_open, scope, sets.span, "the range of a flow")
    return can_send.reshape(flows.shape)
