"""Builds the syntax tree while lark parses: one method for each rule of grammar.lark."""

from eqdsl.base.diagnostics import EqdslError
from eqdsl.syntax import tree
from eqdsl.syntax.build_expressions import ExpressionBuilder, ranged
from eqdsl.syntax.pieces import Items, Piece, all_of, first_of, names_in, piece, pieces, span_of, text_of, words_in
from eqdsl.syntax.tokens import Token


def _branches(items: Items) -> tuple[tuple[tree.Expression, tree.Body], ...]:
    return tuple(zip(all_of(items, tree.Expression), pieces(items, "body"), strict=False))


def _fill(definition: tree.Class, items: Items) -> None:
    """Sorts a class's composition into its fields."""
    protection: frozenset[str] = frozenset()
    latest: Items = []
    for item in items:
        if type(item) is Token:
            if item.text in ("public", "protected"):
                protection = frozenset({item.text} - {"public"})
            elif item.type == "ANNOTATION":
                definition.annotations.append(item.span)
        elif isinstance(item, tree.Extends):
            item.protected = bool(protection)
            definition.elements.append(item)
        elif isinstance(item, tree.External):
            definition.external = item
        elif isinstance(item, tree.Class) or (type(item) is Piece and item.rule == "components"):
            latest = [item] if isinstance(item, tree.Class) else item.value
            for element in latest:
                element.prefixes |= protection
            definition.elements += latest
        elif type(item) is Piece and item.rule == "constraining":
            for element in latest:
                element.constraining = item.value
    for section, annotations in pieces(items, "section"):
        definition.sections.append(section)
        definition.annotations += annotations
    for imports in pieces(items, "imports"):
        definition.imports += imports


def _section(items: Items, keyword: str) -> Piece:
    body = tuple(all_of(items, tree.Clause))
    section = tree.Section(items[0].span, keyword, items[0].type.startswith("INITIAL"), body)
    annotations = [
        token.span
        for before, token in zip(items, items[1:], strict=False)
        if type(token) is Token and token.type == "ANNOTATION" and type(before) is Token
    ]
    return Piece("section", (section, annotations))


class Builder(ExpressionBuilder):
    def file(self, items: Items) -> tree.File:
        return tree.File(piece(items, "within"), all_of(items, tree.Class))

    def within(self, items: Items) -> Piece:
        return Piece("within", first_of(items, tree.Reference))

    def class_element(self, items: Items) -> tree.Class:
        definition: tree.Class = items[-1]
        definition.prefixes |= frozenset(pieces(items, "prefix"))
        return definition

    def class_kind(self, items: Items) -> list[str]:
        return words_in(items)

    def long_class(self, items: Items) -> tree.Class:
        *prefixes, kind = items[0]
        name, closing = names_in(items)
        if name.text != closing.text:
            raise EqdslError(
                f"'{name.text}' is closed by 'end {closing.text}'", closing.span, f"write 'end {name.text};'"
            )
        if items[1].text == "extends":
            prefixes.append("extends")
        definition = tree.Class(name.span, name.text, kind, frozenset(prefixes), piece(items, "description", ""))
        definition.header = first_of(items, tree.Modification)
        _fill(definition, items)
        return definition

    def short_class(self, items: Items) -> tree.Class:
        *prefixes, kind = items[0]
        name, words = items[1], words_in(items)
        prefixes += pieces(items, "prefix") + ["der"] * ("der" in words)
        definition = tree.Class(name.span, name.text, kind, frozenset(prefixes), piece(items, "description", ""))
        definition.is_short, definition.dimensions = True, piece(items, "subscripts", ())
        definition.annotations += [i.span for i in items if type(i) is Token and i.type == "ANNOTATION"]
        if "der" in words:
            definition.der_inputs = tuple(token.text for token in names_in(items)[1:])
        if base := first_of(items, tree.Reference):
            definition.elements.append(tree.Extends(base.span, base, first_of(items, tree.Modification)))
        else:
            definition.literals = tuple(pieces(items, "literal"))
        return definition

    def enumeration_literal(self, items: Items) -> Piece:
        return Piece("literal", items[0].text)

    def equations(self, items: Items) -> Piece:
        return _section(items, "equation")

    def algorithm(self, items: Items) -> Piece:
        return _section(items, "algorithm")

    def constraints(self, items: Items) -> Piece:
        return _section(items, "constraint")

    def external(self, items: Items) -> tree.External:
        language = text_of(items[1]) if getattr(items[1], "type", "") == "STRING" else "C"
        call = first_of(items, tree.Call)
        return tree.External(items[0].span, language, str(call.function) if call else None)

    def import_clause(self, items: Items) -> Piece:
        target, words, span = all_of(items, tree.Reference)[0], words_in(items), items[0].span
        if ".{" in words:
            parts = [tree.Part(name.span, name.text) for name in names_in(items)]
            references = [tree.Reference(part.span, (*target.parts, part)) for part in parts]
            return Piece("imports", [tree.Import(span, each.parts[-1].name, each) for each in references])
        alias = items[1].text if "=" in words else None if ".*" in words else target.parts[-1].name
        return Piece("imports", [tree.Import(span, alias, target)])

    def extends_clause(self, items: Items) -> tree.Extends:
        return tree.Extends(span_of(items[:2]), items[1], first_of(items, tree.Modification))

    def constraining(self, items: Items) -> Piece:
        return Piece(
            "constraining", tree.Constraining(span_of(items[:2]), items[1], first_of(items, tree.Modification))
        )

    def components(self, items: Items) -> Piece:
        type_name, prefixes = all_of(items, tree.Reference)[0], frozenset(pieces(items, "prefix"))
        components = [
            tree.Component(
                parts[0].span,
                parts[0].text,
                type_name,
                piece(parts, "subscripts", ()) + piece(items, "subscripts", ()),
                prefixes,
                first_of(parts, tree.Modification),
                piece(parts, "condition"),
                piece(parts, "description", ""),
            )
            for parts in pieces(items, "declaration")
        ]
        return Piece("components", components)

    def declaration(self, items: Items) -> Piece:
        return Piece("declaration", items)

    def condition(self, items: Items) -> Piece:
        return Piece("condition", items[1])

    def prefix(self, items: Items) -> Piece:
        return Piece("prefix", items[0].text)

    def modification(self, items: Items) -> tree.Modification:
        arguments = items[0].arguments if isinstance(items[0], tree.Modification) else ()
        return tree.Modification(span_of(items), arguments, first_of(items, tree.Expression))

    def class_modification(self, items: Items) -> tree.Modification:
        return tree.Modification(span_of(items), tuple(all_of(items, tree.Argument)))

    def argument(self, items: Items) -> tree.Argument:
        name, words = all_of(items, tree.Reference)[0], words_in(items)
        modification = first_of(items, tree.Modification)
        return tree.Argument(name.span, name.parts, modification, "each" in words, "final" in words)

    def removal(self, items: Items) -> tree.Unsupported:
        return tree.Unsupported(items[0].span, "'break' in a modifier")

    def exclusion(self, items: Items) -> tree.Argument:
        return tree.Argument(items[0].span, (), tree.Modification(items[0].span, (), items[0]))

    def redeclaration(self, items: Items) -> tree.Argument:
        element, words = first_of(items, tree.Class) or piece(items, "components")[0], words_in(items)
        element.prefixes |= {"replaceable"} & set(words)
        element.constraining = piece(items, "constraining")
        path = (tree.Part(element.span, element.name),)
        return tree.Argument(element.span, path, None, "each" in words, "final" in words, element)

    def description(self, items: Items) -> Piece:
        return Piece("description", "".join(map(text_of, items[::2])))

    def name(self, items: Items) -> tree.Reference:
        return self.reference(items)

    def equality(self, items: Items) -> tree.Clause:
        if len(items) == 3:
            return tree.Equality(span_of(items), items[0], items[2])
        if isinstance(items[0], tree.Call):
            return tree.CallClause(items[0].span, items[0])
        remedy = "write 'left = right'; an inequality belongs in an assert or a constraint section"
        raise EqdslError("this equation has no '='", items[0].span, remedy)

    def constraint(self, items: Items) -> tree.Constraint:
        first, *rest = all_of(items, tree.Expression)
        if rest:
            return tree.Constraint(first.span.to(rest[0].span), first, "=", rest[0])
        if isinstance(first, tree.Binary) and first.operator in ("<=", ">=", "<", ">", "=="):
            operator = {"<": "<=", ">": ">=", "==": "="}.get(first.operator, first.operator)
            return tree.Constraint(first.span, first.left, operator, first.right)
        raise EqdslError("this is not a constraint", first.span, "compare two values with <=, >= or =")

    def assignment(self, items: Items) -> tree.Clause:
        if len(items) == 3:
            return tree.Assignment(span_of(items), items[0], items[2])
        if isinstance(items[0], tree.Call):
            return tree.CallClause(items[0].span, items[0])
        raise EqdslError("this statement has no ':='", items[0].span, "write 'name := value'")

    def connect(self, items: Items) -> tree.Connect:
        return tree.Connect(span_of(items), items[2], items[4])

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
        return tree.For(items[0].span.to(items[2].span), ranged(items[1].value, items[3].value), items[3].value)

    def while_statement(self, items: Items) -> tree.While:
        return tree.While(span_of(items[:2]), items[1], items[3].value)
