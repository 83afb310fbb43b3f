"""The rules of grammar.lark that make equations, statements and constraints."""

from eqdsl.base.diagnostics import EqdslError
from eqdsl.syntax import tree
from eqdsl.syntax.build_expressions import ExpressionBuilder, ranged
from eqdsl.syntax.pieces import Items, Piece, all_of, piece, pieces, span_of, words_in

# An optimiser cannot tell a strict inequality from the other kind.
CONSTRAINT_OPERATORS = {"<=": "<=", "<": "<=", ">=": ">=", ">": ">=", "==": "="}


def _branches(items: Items) -> tuple[tuple[tree.Expression, tree.Body], ...]:
    """Each condition with its body. The body after `else` is left over."""
    return tuple(zip(all_of(items, tree.Expression), pieces(items, "body"), strict=False))


class ClauseBuilder(ExpressionBuilder):
    def equality(self, items: Items) -> tree.Clause:
        first = items[0]
        if len(items) > 1:
            return tree.Equality(span_of(items), first, items[-1])
        if isinstance(first, tree.Call):
            return tree.CallClause(first.span, first)
        remedy = "write 'left = right'; an inequality belongs in an assert or a constraint section"
        raise EqdslError("this equation has no '='", first.span, remedy)

    def constraint(self, items: Items) -> tree.Constraint:
        first, *rest = all_of(items, tree.Expression)
        if rest:
            return tree.Constraint(first.span.to(rest[0].span), first, "=", rest[0])
        if isinstance(first, tree.Binary) and first.operator in CONSTRAINT_OPERATORS:
            return tree.Constraint(first.span, first.left, CONSTRAINT_OPERATORS[first.operator], first.right)
        raise EqdslError("this is not a constraint", first.span, "compare two values with <=, >= or =")

    def assignment(self, items: Items) -> tree.Clause:
        first = items[0]
        if len(items) > 1:
            return tree.Assignment(span_of(items), first, items[-1])
        if isinstance(first, tree.Call):
            return tree.CallClause(first.span, first)
        raise EqdslError("this statement has no ':='", first.span, "write 'name := value'")

    def connect(self, items: Items) -> tree.Connect:
        left, right = all_of(items, tree.Reference)
        return tree.Connect(span_of(items), left, right)

    def jump(self, items: Items) -> tree.Jump:
        return tree.Jump(items[0].span, items[0].text)

    def body(self, items: Items) -> Piece:
        return Piece("body", tuple(all_of(items, tree.Clause)))

    def if_clause(self, items: Items) -> tree.If:
        otherwise = pieces(items, "body")[-1] if "else" in words_in(items) else ()
        return tree.If(span_of(items[:2]), _branches(items), otherwise)

    def when_clause(self, items: Items) -> tree.When:
        return tree.When(span_of(items[:2]), _branches(items))

    def for_clause(self, items: Items) -> tree.For:
        body = piece(items, "body")
        return tree.For(span_of(items[:3]), ranged(piece(items, "iterators"), body), body)

    def while_statement(self, items: Items) -> tree.While:
        return tree.While(span_of(items[:2]), items[1], piece(items, "body"))
