"""The tokeniser. It is ours so that an annotation, which is most of a library file, costs one token."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Source, Span

STRING = r'"(?:[^"\\]++|\\.)*+"'
COMMENT = r"//[^\n]*+|/\*.*?\*/"
SPACE = rf"(?:[ \t\r\n\f]++|{COMMENT})*+"
QUOTED_NAME = r"'(?:[^'\\\n]++|\\.)++'"
TOKEN = re.compile(
    rf"""{SPACE}(?:
      (?P<INITIAL_EQUATION>initial\b{SPACE}equation\b) | (?P<INITIAL_ALGORITHM>initial\b{SPACE}algorithm\b)
    | (?P<ANNOTATION>annotation\b{SPACE}\()
    | (?P<IDENT>[A-Za-z_]\w*+|{QUOTED_NAME})
    | (?P<NUMBER>(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)
    | (?P<STRING>{STRING})
    | (?P<DOT_BRACE>\.\{{)
    | (?P<symbol>\.[-+*/^]|[<>=:]=|<>|/(?!\*)|[-+*^=<>()\[\]{{}},;:.])
    | (?P<other>.|\Z))""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
# Everything up to the next round bracket that is not in a string, a comment or a quoted name.
IN_ANNOTATION = re.compile(rf"""(?:[^"'/()]++|{STRING}|{COMMENT}|{QUOTED_NAME}|/)*+([()])""", re.DOTALL)
NAME_FOLLOWS = re.compile(rf"{SPACE}[A-Za-z_']", re.DOTALL)
USED_AS_NAME = re.compile(r"[.\[]|\s*[=,)]")
DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}

# Characters from word processors and other languages, with the remedy for each.
LOOKALIKES = {
    **dict.fromkeys("\u2212\u2013\u2014\u2010\u2011\u2012\uff0d", "write - instead"),
    **dict.fromkeys("\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb\u2033\uff02'", 'put text between plain " marks'),
    **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "write * instead"),
    **dict.fromkeys("\u00a0\u2009\u202f\u3000\u200b\ufeff", "replace it with a plain space"),
    **dict.fromkeys("\u00b2\u00b3", "write a power as x^2"),
    "\u2264": "write <= instead",
    "\u2265": "write >= instead",
    "#": "a comment starts with //",
    "%": "a comment starts with //, and a remainder is mod(a, b)",
    "!": "write 'not a' or 'a <> b'",
    "&": "write 'and' instead",
    "|": "write 'or' instead",
}


class Token(NamedTuple):
    type: str
    text: str
    span: Span


def tokenize(span: Span, fixed: Mapping[str, str]) -> Iterator[Token]:
    """`fixed` gives the grammar's token type for each keyword and symbol."""
    source, position, end = span
    text = source.text
    depth = 0  # of brackets
    max_depth = limits.limit("nesting")
    in_optimization = False
    while match := TOKEN.match(text, position, end):
        kind = str(match.lastgroup)
        word = match[kind]
        start, position = match.span(kind)
        if kind == "symbol":
            kind = fixed[word]
            depth += DEPTH_CHANGE.get(word, 0)
            if depth > max_depth:
                limits.check("nesting", depth, "the depth of brackets", Span(source, start, position))
        elif kind == "IDENT":
            kind = fixed.get(word, kind)
            if word == "end" and depth > 0:
                kind = "END_INDEX"
            # Optimica's two keywords remain free as names, since Modelica libraries use them.
            elif word == "optimization" and NAME_FOLLOWS.match(text, position):
                kind = "OPTIMIZATION"
                in_optimization = True
            elif word == "constraint" and in_optimization and not USED_AS_NAME.match(text, position):
                kind = "CONSTRAINT"
        elif kind == "ANNOTATION":
            start = position - 1  # its span runs from bracket to bracket
            position = _end_of_annotation(source, position)
        elif kind == "DOT_BRACE":
            depth += 1
        elif kind == "other":
            if not word:
                return
            raise _stray_character(Span(source, start, position))
        yield Token(kind, word, Span(source, start, position))


def _end_of_annotation(source: Source, start: int) -> int:
    depth = 1
    position = start
    while depth:
        match = IN_ANNOTATION.match(source.text, position)
        if not match:
            span = Span(source, start - 1, start)
            raise EqdslError("this annotation is never closed", span, "balance its brackets and quotes")
        depth += DEPTH_CHANGE[match[1]]
        position = match.end()
    return position


def _stray_character(span: Span) -> EqdslError:
    character = span.source.text[span.start]
    if character == '"':
        return EqdslError("this string is never closed", span, 'end it with a plain "')
    if character == "/":
        return EqdslError("this comment is never closed", span, "end it with */")
    name = unicodedata.name(character, "control character").lower()
    shown = f"'{character}' " if character.isprintable() else ""
    kind = "typographic character" if character in LOOKALIKES and not character.isascii() else "character"
    remedy = LOOKALIKES.get(character, "outside comments and strings, write plain ASCII letters and signs")
    return EqdslError(f"unexpected {kind} {shown}({name}, U+{ord(character):04X})", span, remedy)
