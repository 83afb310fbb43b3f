"""The syntax tree. Every node starts with its span."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, dataclass_transform

from eqdsl.base.diagnostics import Span

CROSS_REFERENCES = ("neighbours", "uses")  # fields that point elsewhere in the tree


@dataclass_transform(eq_default=False, field_specifiers=(field,))
class Node:
    """Makes each subclass a dataclass that compares by identity."""

    def __init_subclass__(cls) -> None:
        dataclass(eq=False)(cls)


class Expression(Node):
    span: Span


class Literal(Expression):
    value: bool | int | float | str


class Part(Node):
    span: Span
    name: str
    subscripts: tuple[Expression, ...] = ()


class Reference(Expression):
    parts: tuple[Part, ...]
    is_global: bool = False

    def __str__(self) -> str:
        return ".".join(part.name for part in self.parts)

    def without_subscripts(self) -> Reference:
        return Reference(self.span, tuple(Part(part.span, part.name) for part in self.parts), self.is_global)


def name_at(span: Span, name: str) -> Reference:
    """A plain name that is not in the text, blamed on this place."""
    return Reference(span, (Part(span, name),))


class SubscriptUse(NamedTuple):
    """A dimension that a loop variable subscripts."""

    array: Reference  # up to the subscripted part, without subscripts
    axis: int  # among the dimensions of that part, from 0


class Iterator(Node):
    span: Span
    name: str
    values: Expression | None
    uses: tuple[SubscriptUse, ...] = ()  # if it has no range, these imply one


class Call(Expression):
    function: Reference
    arguments: tuple[Expression, ...]
    named: dict[str, Expression]


class PartialCall(Expression):
    """`function f(a = 1)`: a function as an argument, with some of its inputs given."""

    function: Reference
    named: dict[str, Expression]


class Unary(Expression):
    operator: str
    operand: Expression


class Binary(Expression):
    operator: str
    left: Expression
    right: Expression

    def chain(self) -> list[Binary]:
        """The operations down the left side, the first to be done first. A long sum is such a chain."""
        links = [self]
        while isinstance(links[-1].left, Binary):
            links.append(links[-1].left)
        return links[::-1]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the chain as a list, since a long one is too deep for pickle's recursion."""
        links = self.chain()
        return _from_chain, (links[0].left, [(link.span, link.operator, link.right) for link in links])


def _from_chain(left: Expression, links: list[tuple[Span, str, Expression]]) -> Expression:
    for span, operator, right in links:
        left = Binary(span, operator, left, right)
    return left


class IfExpression(Expression):
    branches: tuple[tuple[Expression, Expression], ...]
    otherwise: Expression


class Range(Expression):
    start: Expression
    step: Expression | None
    stop: Expression


class Array(Expression):
    items: tuple[Expression, ...]


class Comprehension(Expression):
    item: Expression
    iterators: tuple[Iterator, ...]
    in_braces: bool = False  # an array, as opposed to the terms of `sum(... for ...)`


class Matrix(Expression):
    rows: tuple[tuple[Expression, ...], ...]


class Outputs(Expression):
    """`(a, , c)`, the left side of a call with several outputs."""

    items: tuple[Expression | None, ...]


class Subscripted(Expression):
    array: Expression
    subscripts: tuple[Expression, ...]


class End(Expression):
    pass


class Colon(Expression):
    pass


class Unsupported(Expression):
    what: str


class Clause(Node):
    """An equation or a statement."""

    span: Span


Body = tuple[Clause, ...]


class Equality(Clause):
    left: Expression
    right: Expression


class Assignment(Clause):
    target: Expression
    value: Expression


class Constraint(Clause):
    left: Expression
    operator: str
    right: Expression


class CallClause(Clause):
    call: Call


class Connect(Clause):
    left: Reference
    right: Reference


class If(Clause):
    branches: tuple[tuple[Expression, Body], ...]
    otherwise: Body


class When(Clause):
    branches: tuple[tuple[Expression, Body], ...]


class For(Clause):
    iterators: tuple[Iterator, ...]
    body: Body


class While(Clause):
    condition: Expression
    body: Body


class Jump(Clause):
    keyword: str


class Section(Node):
    span: Span
    keyword: str  # equation, algorithm or constraint
    initial: bool
    body: Body


class Modification(Node):
    span: Span
    arguments: tuple[Argument, ...] = ()
    value: Expression | None = None


class Argument(Node):
    span: Span
    path: tuple[Part, ...]
    modification: Modification | None = None
    each: bool = False
    final: bool = False
    replacement: Component | Class | None = None


class Constraining(Node):
    """A `constrainedby` clause."""

    span: Span
    type_name: Reference
    modification: Modification | None


class Component(Node):
    span: Span
    name: str
    type_name: Reference
    dimensions: tuple[Expression, ...]
    prefixes: frozenset[str]
    modification: Modification | None
    condition: Expression | None
    description: str
    constraining: Constraining | None = None


class Extends(Node):
    span: Span
    base: Reference
    modification: Modification | None
    protected: bool = False


class Import(Node):
    span: Span
    alias: str | None  # None imports every member
    target: Reference


class Class(Node):
    span: Span
    name: str
    kind: str
    prefixes: frozenset[str]
    description: str = ""
    elements: list[Component | Class | Extends] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    annotations: list[Span] = field(default_factory=list)
    header: Modification | None = None  # an optimization class's settings, or a class extension's modifiers
    is_short: bool = False  # `type A = input B[3](...)`, held as one Extends
    dimensions: tuple[Expression, ...] = ()
    literals: tuple[str, ...] | None = None  # of an enumeration
    der_inputs: tuple[str, ...] = ()  # of `function g = der(f, x, y)`, whose Extends names f
    external: External | None = None
    neighbours: list[Class] = field(default_factory=list, repr=False)  # the other classes in its file
    constraining: Constraining | None = None


class External(Node):
    span: Span
    language: str
    function: str | None


class File(Node):
    within: Reference | None
    classes: list[Class]


def bodies(clause: Clause) -> list[Body]:
    """The lists of equations or statements directly inside a clause."""
    if isinstance(clause, For | While):
        return [clause.body]
    if isinstance(clause, If):
        return [*(body for _, body in clause.branches), clause.otherwise]
    if isinstance(clause, When):
        return [body for _, body in clause.branches]
    return []


def children(item: Any) -> list[Node]:
    """The nodes directly inside a node, or inside a collection."""
    if isinstance(item, Node):
        parts = [part for name, part in vars(item).items() if name not in CROSS_REFERENCES]
    elif isinstance(item, dict):
        parts = list(item.values())
    elif type(item) in (tuple, list):
        parts = item
    else:
        return []
    found = []
    for part in parts:
        if isinstance(part, Node):
            found.append(part)
        else:
            found += children(part)
    return found


def walk(root: Any, enter: Callable[[Node], bool] | None = None) -> Generator[Node]:
    """Every node in a node or a collection of them, parents first. `enter` says whether to look inside a node."""
    stack = [root] if isinstance(root, Node) else children(root)[::-1]
    while stack:
        node = stack.pop()
        yield node
        if enter is None or enter(node):
            stack += reversed(children(node))


def are_alike(first: Node, second: Node) -> bool:
    """Whether two trees say the same, apart from their descriptions and annotations."""

    def outline(root: Node) -> list[tuple[Any, ...]]:
        return [(type(node), *_words(node)) for node in walk(root)]

    return outline(first) == outline(second)


def _words(node: Node) -> list[Any]:
    return [part for name, part in vars(node).items() if name != "description" and isinstance(part, str | float | int)]
