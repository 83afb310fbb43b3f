"""The rules of grammar.lark that make expressions."""

import math
from collections.abc import Iterator
from typing import Any

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.syntax import tree
from eqdsl.syntax.pieces import Items, Piece, all_of, first_of, piece, pieces, span_of, text_of
from eqdsl.syntax.tokens import Token

MAX_INTEGER_DIGITS = 15  # a float holds these exactly; a longer number is Real


def ranged(iterators: tuple[tree.Iterator, ...], body: Any) -> tuple[tree.Iterator, ...]:
    """Tells each iterator without a range which dimensions it subscripts in the body."""
    for iterator in iterators:
        if iterator.values is None:
            iterator.uses = tuple(_uses(iterator.name, body))
    return iterators


def _uses(name: str, body: Any) -> Iterator[tree.SubscriptUse]:
    def keeps_name(node: tree.Node) -> bool:
        return all(inner.name != name for inner in getattr(node, "iterators", ()))

    for node in tree.walk(body, enter=keeps_name):
        if not isinstance(node, tree.Reference):
            continue
        for length, part in enumerate(node.parts, start=1):
            for axis, subscript in enumerate(part.subscripts):
                if isinstance(subscript, tree.Reference) and str(subscript) == name:
                    array = tree.Reference(node.span, node.parts[:length], node.is_global)
                    yield tree.SubscriptUse(array.without_subscripts(), axis)


def _named_arguments(items: Items) -> dict[str, tree.Expression]:
    named = {}
    for name, value in pieces(items, "named"):
        if name.text in named:
            raise EqdslError(f"the argument '{name.text}' is given twice", name.span, "remove one")
        named[name.text] = value
    return named


class ExpressionBuilder:
    def iterators(self, items: Items) -> Piece:
        return Piece("iterators", tuple(all_of(items, tree.Iterator)))

    def iterator(self, items: Items) -> tree.Iterator:
        return tree.Iterator(span_of(items), items[0].text, first_of(items, tree.Expression))

    def if_expression(self, items: Items) -> tree.IfExpression:
        *alternating, last = all_of(items, tree.Expression)
        branches = tuple(zip(alternating[::2], alternating[1::2], strict=True))
        if isinstance(last, tree.IfExpression):  # a chain of `else if` stays flat
            return tree.IfExpression(span_of(items), branches + last.branches, last.otherwise)
        return tree.IfExpression(span_of(items), branches, last)

    def range(self, items: Items) -> tree.Range:
        start, *step, stop = all_of(items, tree.Expression)
        return tree.Range(span_of(items), start, step[0] if step else None, stop)

    def binary(self, items: Items) -> tree.Binary:
        return tree.Binary(span_of(items), items[1].text, items[0], items[2])

    def unary(self, items: Items) -> tree.Unary:
        return tree.Unary(span_of(items), items[0].text, items[1])

    def literal(self, items: Items) -> tree.Literal:
        kind, text, span = items[0]
        if kind == "STRING":
            return tree.Literal(span, text_of(items[0]))
        if kind != "NUMBER":
            return tree.Literal(span, text == "true")
        if math.isinf(float(text)):
            raise EqdslError("this number is too large", span, "keep numbers below 1e308")
        if text.isdigit() and len(text) <= MAX_INTEGER_DIGITS:
            return tree.Literal(span, int(text))
        return tree.Literal(span, float(text))

    def call(self, items: Items) -> tree.Call:
        function = items[0]
        if type(function) is Token:  # der, initial or pure
            function = tree.name_at(function.span, function.text)
        arguments = all_of(items[1:], tree.Expression)
        if iterators := piece(items, "iterators"):
            arguments = [tree.Comprehension(arguments[0].span, arguments[0], ranged(iterators, arguments[0]))]
        return tree.Call(span_of(items), function, tuple(arguments), _named_arguments(items))

    def named_argument(self, items: Items) -> Piece:
        return Piece("named", (items[0], items[2]))

    def partial_call(self, items: Items) -> tree.PartialCall:
        return tree.PartialCall(span_of(items), items[1], _named_arguments(items))

    def parentheses(self, items: Items) -> tree.Expression:
        """One expression in brackets, perhaps with subscripts; or a list of outputs, in which some may be left out."""
        subscripts = piece(items, "subscripts")
        if subscripts:
            items = items[:-1]
        entries: list[tree.Expression | None] = [None]
        for item in items[1:-1]:
            if type(item) is Token:  # a comma
                entries.append(None)
            else:
                entries[-1] = item
        inner = entries[0]
        if len(entries) > 1 or inner is None:
            return tree.Outputs(span_of(items), tuple(entries))
        if not isinstance(inner, tree.Reference):
            inner.span = span_of(items)
        if subscripts:
            return tree.Subscripted(inner.span, inner, subscripts)
        return inner

    def matrix(self, items: Items) -> tree.Matrix:
        return tree.Matrix(span_of(items), tuple(pieces(items, "row")))

    def matrix_row(self, items: Items) -> Piece:
        return Piece("row", tuple(all_of(items, tree.Expression)))

    def array(self, items: Items) -> tree.Expression:
        if iterators := piece(items, "iterators"):
            return tree.Comprehension(span_of(items), items[1], ranged(iterators, items[1]), in_braces=True)
        return tree.Array(span_of(items), tuple(all_of(items, tree.Expression)))

    def end(self, items: Items) -> tree.End:
        return tree.End(items[0].span)

    def reference(self, items: Items) -> tree.Reference:
        parts: list[tree.Part] = []
        last = items[0].span
        for item in items:
            if type(item) is Piece:
                parts[-1].subscripts = item.value
                closing = last.source.text.index("]", item.value[-1].span.end)
                last = Span(last.source, closing, closing + 1)
            elif item.type == "IDENT":
                parts.append(tree.Part(item.span, item.text))
                last = item.span
        return tree.Reference(items[0].span.to(last), tuple(parts), items[0].text == ".")

    def subscripts(self, items: Items) -> Piece:
        entries = items[1::2]  # between the brackets and commas
        return Piece("subscripts", tuple(tree.Colon(item.span) if type(item) is Token else item for item in entries))
