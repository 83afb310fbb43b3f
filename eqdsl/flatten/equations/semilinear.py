"""Keeps a chain of semiLinear equations regular at zero flow (Modelica 3.6, section 3.7.4.5).

Two components in a row give `y = semiLinear(x, sa, s)` and `y = semiLinear(x, s, sb)`. Where the flow x is zero,
nothing determines the value s between them. So such a chain is written as `y = semiLinear(x, sa, sb)` and
`s = if x >= 0 then sa else sb`, which says the same for every other flow.

The components name x, y and s by variables of their own, which are equal or opposite through connections.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, join
from eqdsl.base.graphs import connected_parts
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.flatten.values import BOOLEAN, REAL, ZERO, Value
from eqdsl.ir.arena import NUMBER, OP_NUMBER, SYMBOL, Arena, Nodes
from eqdsl.ir.expressions import Expr

ALIAS_OPERATIONS = frozenset({"add", "sub", "neg", "slot", "const"})


class Link(NamedTuple):
    """One equation `y = semiLinear(x, upstream, downstream)`, by its nodes."""

    item: int  # its place in the output
    row: int
    y: int
    x: int
    upstream: int
    downstream: int
    is_reversed: bool = False  # the equation is written for -y and -x, with the slopes exchanged


def rewrite_chains(context: Context) -> None:
    arena = context.arena
    emitted = context.output.emitted
    positions = [position for position, item in enumerate(emitted) if item.category == Category.EQUATIONS]
    links = _links(arena, emitted, positions)
    if len(links) < 2:
        return
    classes = _alias_classes(context, join(emitted[position].nodes for position in positions))

    def class_of(node: int, negated: bool = False) -> int:
        return int(classes[arena.operands.item(node, 0), int(negated)])

    by_flows: dict[tuple[int, int], list[Link]] = {}
    for link in links:
        if (class_of(link.y, True), class_of(link.x, True)) in by_flows:
            link = link._replace(upstream=link.downstream, downstream=link.upstream, is_reversed=True)
        flows = (class_of(link.y, link.is_reversed), class_of(link.x, link.is_reversed))
        by_flows.setdefault(flows, []).append(link)
    for same_flows in by_flows.values():
        chain = _in_order(same_flows, class_of)
        if len(chain) > 1:
            _rewrite(context, chain, leader=same_flows[0])


def _links(arena: Arena, emitted: list[Emitted], positions: list[int]) -> list[Link]:
    """Finds the residuals `y - x*(if 0 <= x then upstream else downstream)` in which all four are variables."""
    roots = join(emitted[position].nodes for position in positions)
    sizes = [len(emitted[position].nodes) for position in positions]
    item_of_root = np.repeat(np.array(positions, int), sizes)
    row_of_root = join(np.arange(size) for size in sizes)
    candidates = np.arange(len(roots))
    nodes = roots
    for op in ("sub", "mul", "if"):  # down the second operands
        is_match = arena.op[nodes] == OP_NUMBER[op]
        candidates = candidates[is_match]
        nodes = arena.operands[nodes[is_match], 1]
    links = []
    for index in candidates.tolist():
        y, product = arena.operands_of(roots.item(index))
        x, choice = arena.operands_of(product)
        test, upstream, downstream = arena.operands_of(choice)
        if _tests_sign(arena, test, x) and (arena.op[[y, x, upstream, downstream]] == SYMBOL).all():
            links.append(Link(item_of_root.item(index), row_of_root.item(index), y, x, upstream, downstream))
    return links


def _tests_sign(arena: Arena, test: int, x: int) -> bool:
    if arena.op_of(test) != "le":
        return False
    zero, tested = arena.operands_of(test)
    return tested == x and arena.op.item(zero) == NUMBER and arena.number.item(zero) == 0


def _alias_classes(context: Context, residuals: Nodes) -> Indices:
    """For each symbol, a number for its value and one for its negative. Equal values have the same number."""
    vertices = np.arange(2 * context.symbols.count).reshape(-1, 2)
    sources = []
    targets = []
    for _, expr, leaves in context.arena.templates(residuals):
        symbols = context.arena.symbol_of(leaves)
        sign = _alias_sign(expr) if symbols.shape[1] == 2 and (symbols >= 0).all() else 0
        if sign:
            sources.append(vertices[symbols[:, 0]])
            targets.append(vertices[symbols[:, 1], ::sign])
    return connected_parts(vertices.size, join(sources), join(targets)).reshape(-1, 2)


def _alias_sign(residual: Expr) -> int:
    """1 if the residual says that its two slots are equal, -1 if they are opposite, and otherwise 0."""
    if any(node.op not in ALIAS_OPERATIONS for node in residual.nodes()):
        return 0
    offset, first, second = (float(residual.evaluate(slots)) for slots in ([0.0, 0.0], [1.0, 0.0], [0.0, 1.0]))
    if offset or not first or abs(first) != abs(second):
        return 0
    return 1 if first == -second else -1


def _in_order(links: list[Link], class_of: Callable[[int], int]) -> list[Link]:
    """The links from upstream to downstream. Empty unless they form one chain."""
    by_upstream = {class_of(link.upstream): link for link in links}
    starts = by_upstream.keys() - {class_of(link.downstream) for link in links}
    if len(starts) != 1:
        return []
    chain = []
    value = starts.pop()
    while value in by_upstream:
        chain.append(by_upstream.pop(value))
        value = class_of(chain[-1].downstream)
    return chain if len(chain) == len(links) else []


def _rewrite(context: Context, chain: list[Link], leader: Link) -> None:
    """The leader is a link that is not reversed. It keeps the equation for y."""
    algebra = context.algebra

    def variable(node: int) -> Value:
        return Value(np.array([node]), REAL, True)

    x = variable(leader.x)
    is_forward = algebra.apply("le", BOOLEAN, ZERO, x)
    carried = algebra.where(is_forward, variable(chain[0].upstream), variable(chain[-1].downstream))
    residuals = [algebra.apply("sub", REAL, variable(leader.y), algebra.apply("mul", REAL, x, carried))]
    residuals += [algebra.apply("sub", REAL, variable(link.upstream), carried) for link in chain[1:]]
    places = [leader, *(link for link in chain if link is not leader)]
    emitted = context.output.emitted
    for link, residual in zip(places, residuals, strict=True):
        nodes = emitted[link.item].nodes.copy()
        nodes[link.row] = residual.data.item()
        emitted[link.item] = emitted[link.item]._replace(nodes=nodes)
