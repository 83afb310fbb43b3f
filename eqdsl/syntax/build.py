"""Builds the syntax tree while lark parses: one method for each rule of grammar.lark."""

import itertools

from eqdsl.base.diagnostics import EqdslError
from eqdsl.syntax import tree
from eqdsl.syntax.build_clauses import ClauseBuilder
from eqdsl.syntax.pieces import (
    Items,
    Piece,
    all_of,
    first_of,
    is_token,
    names_in,
    piece,
    pieces,
    span_of,
    text_of,
    words_in,
)
from eqdsl.syntax.tokens import Token


def _new_class(items: Items, name: Token, more_prefixes: list[str]) -> tree.Class:
    *prefixes, kind = items[0]
    definition = tree.Class(name.span, name.text, kind, frozenset(prefixes + more_prefixes))
    definition.description = piece(items, "description", "")
    definition.annotations = [item.span for item in items if is_token(item, "ANNOTATION")]
    return definition


def _add_elements(definition: tree.Class, items: Items) -> None:
    """In order, since `protected` reaches the elements after it and `constrainedby` those before it."""
    is_protected = False
    latest: list[tree.Component | tree.Class] = []
    for item in items:
        if type(item) is Token and item.text in ("public", "protected"):
            is_protected = item.text == "protected"
        elif isinstance(item, tree.Extends):
            item.protected = is_protected
            definition.elements.append(item)
        elif isinstance(item, tree.Constraining):
            for element in latest:
                element.constraining = item
        elif declared := _declared_by(item):
            latest = declared
            definition.elements += latest
            if is_protected:
                for element in latest:
                    element.prefixes |= {"protected"}


def _declared_by(item: object) -> list[tree.Component | tree.Class]:
    if isinstance(item, tree.Class):
        return [item]
    return piece([item], "components", [])


def _section(items: Items, keyword: str) -> Piece:
    """A section, and the annotations of the class that stand in it. Those of an equation follow that equation."""
    heading = items[0]
    section = tree.Section(heading.span, keyword, heading.type.startswith("INITIAL"), tuple(all_of(items, tree.Clause)))
    annotations = [
        item.span
        for before, item in itertools.pairwise(items)
        if is_token(item, "ANNOTATION") and type(before) is Token
    ]
    return Piece("section", (section, annotations))


class TreeBuilder(ClauseBuilder):
    """The rules for classes, their elements and modifiers."""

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
        name, closing = names_in(items)
        if name.text != closing.text:
            message = f"'{name.text}' is closed by 'end {closing.text}'"
            raise EqdslError(message, closing.span, f"write 'end {name.text};'")
        definition = _new_class(items, name, [])
        if items[1].text == "extends":
            definition.prefixes |= {"extends"}
        definition.header = first_of(items, tree.Modification)
        definition.external = first_of(items, tree.External)
        _add_elements(definition, items)
        for section, annotations in pieces(items, "section"):
            definition.sections.append(section)
            definition.annotations += annotations
        for imports in pieces(items, "imports"):
            definition.imports += imports
        return definition

    def short_class(self, items: Items) -> tree.Class:
        name, *der_inputs = names_in(items)
        definition = _new_class(items, name, pieces(items, "prefix"))
        definition.is_short = True
        definition.dimensions = piece(items, "subscripts", ())
        if der_inputs:
            definition.prefixes |= {"der"}
            definition.der_inputs = tuple(token.text for token in der_inputs)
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
        language = text_of(items[1]) if is_token(items[1], "STRING") else "C"
        call = first_of(items, tree.Call)
        return tree.External(items[0].span, language, str(call.function) if call else None)

    def import_clause(self, items: Items) -> Piece:
        span = items[0].span
        target = all_of(items, tree.Reference)[0]
        words = words_in(items)
        if "=" in words:
            imports = [tree.Import(span, items[1].text, target)]
        elif ".*" in words:
            imports = [tree.Import(span, None, target)]
        elif ".{" in words:
            parts = [tree.Part(name.span, name.text) for name in names_in(items)]
            imports = [tree.Import(span, part.name, tree.Reference(part.span, (*target.parts, part))) for part in parts]
        else:
            imports = [tree.Import(span, target.parts[-1].name, target)]
        return Piece("imports", imports)

    def extends_clause(self, items: Items) -> tree.Extends:
        return tree.Extends(span_of(items[:2]), items[1], first_of(items, tree.Modification))

    def constraining(self, items: Items) -> tree.Constraining:
        return tree.Constraining(span_of(items[:2]), items[1], first_of(items, tree.Modification))

    def components(self, items: Items) -> Piece:
        type_name = all_of(items, tree.Reference)[0]
        prefixes = frozenset(pieces(items, "prefix"))
        components = [
            tree.Component(
                span=declaration[0].span,
                name=declaration[0].text,
                type_name=type_name,
                dimensions=piece(declaration, "subscripts", ()) + piece(items, "subscripts", ()),
                prefixes=prefixes,
                modification=first_of(declaration, tree.Modification),
                condition=piece(declaration, "condition"),
                description=piece(declaration, "description", ""),
            )
            for declaration in pieces(items, "declaration")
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
        name = all_of(items, tree.Reference)[0]
        words = words_in(items)
        modification = first_of(items, tree.Modification)
        return tree.Argument(name.span, name.parts, modification, each="each" in words, final="final" in words)

    def removal(self, items: Items) -> tree.Unsupported:
        return tree.Unsupported(items[0].span, "'break' in a modifier")

    def exclusion(self, items: Items) -> tree.Argument:
        return tree.Argument(items[0].span, path=())

    def redeclaration(self, items: Items) -> tree.Argument:
        element = first_of(items, tree.Class) or piece(items, "components")[0]
        words = words_in(items)
        if "replaceable" in words:
            element.prefixes |= {"replaceable"}
        element.constraining = first_of(items, tree.Constraining)
        path = (tree.Part(element.span, element.name),)
        return tree.Argument(element.span, path, each="each" in words, final="final" in words, replacement=element)

    def description(self, items: Items) -> Piece:
        return Piece("description", "".join(text_of(item) for item in items if is_token(item, "STRING")))

    def name(self, items: Items) -> tree.Reference:
        return self.reference(items)
