"""The syntax tree. Every node starts with its span."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, dataclass_transform

from eqdsl.base.diagnostics import Span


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


def name_at(span: Span, name: str) -> Reference:
    """A plain name that is not in the text, blamed on this place."""
    return Reference(span, (Part(span, name),))


class Iterator(Node):
    span: Span
    name: str
    values: Expression | None


class Call(Expression):
    function: Reference
    arguments: tuple[Expression, ...]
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


class Component(Node):
    span: Span
    name: str
    type_name: Reference
    dimensions: tuple[Expression, ...]
    prefixes: frozenset[str]
    modification: Modification | None
    condition: Expression | None
    description: str
    constraining: Modification | None = None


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
    external: External | None = None
    neighbours: list[Class] = field(default_factory=list, repr=False)  # the other classes in its file
    constraining: Modification | None = None


class External(Node):
    span: Span
    language: str
    function: str | None


class File(Node):
    within: Reference | None
    classes: list[Class]


def children(item: Any) -> list[Node]:
    """The nodes directly inside a node, or inside a collection."""
    if isinstance(item, Node):
        parts = [part for name, part in vars(item).items() if name != "neighbours"]
    else:
        parts = list(item.values()) if isinstance(item, dict) else item if type(item) in (tuple, list) else []
    return [node for part in parts for node in ([part] if isinstance(part, Node) else children(part))]


def walk(root: Any) -> Generator[Node]:
    """Every node in a node or a collection of them, parents first."""
    stack = [root] if isinstance(root, Node) else children(root)[::-1]
    while stack:
        yield (node := stack.pop())
        stack += reversed(children(node))
