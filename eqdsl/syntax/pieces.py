"""Picks things out of the children that lark hands to a rule."""

import re
from typing import Any, NamedTuple, TypeVar

from eqdsl.base.diagnostics import Span
from eqdsl.syntax.tokens import Token

T = TypeVar("T")
Items = list[Any]  # the children of a rule: tokens, nodes of the tree, and pieces

ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v"}
ESCAPED = re.compile(r"\\(.)")


class Piece(NamedTuple):
    """The value of a rule that has no node of its own."""

    rule: str
    value: Any


def all_of(items: Items, kind: type[T]) -> list[T]:
    return [item for item in items if isinstance(item, kind)]


def first_of(items: Items, kind: type[T]) -> T | None:
    return next((item for item in items if isinstance(item, kind)), None)


def pieces(items: Items, rule: str) -> Items:
    """The values of all pieces of one rule."""
    return [item.value for item in items if type(item) is Piece and item.rule == rule]


def piece(items: Items, rule: str, default: Any = None) -> Any:
    """The value of the first piece of one rule."""
    return next(iter(pieces(items, rule)), default)


def is_token(item: Any, kind: str) -> bool:
    return type(item) is Token and item.type == kind


def words_in(items: Items) -> list[str]:
    return [item.text for item in items if type(item) is Token]


def names_in(items: Items) -> list[Token]:
    return [item for item in items if is_token(item, "IDENT")]


def span_of(items: Items) -> Span:
    """From the first item to the last."""
    return items[0].span.to(items[-1].span)


def text_of(token: Token) -> str:
    """What a string token says."""
    return ESCAPED.sub(lambda match: ESCAPES.get(match[1], match[1]), token.text[1:-1])
