"""The LALR parser, and syntax errors that say what to write."""

import gc
import itertools
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, UnexpectedToken

from eqdsl.base.diagnostics import EqdslError, Source, Span, suggest
from eqdsl.io.cache import user_folder
from eqdsl.syntax import tree
from eqdsl.syntax.build import Builder
from eqdsl.syntax.tokens import Token, tokenize

TOKEN_NAMES = {"IDENT": "a name", "NUMBER": "a number", "STRING": "a string", "$END": "the end of the file"}
LEADING = ("parameter", "constant", "discrete", "equation", "algorithm", "protected", "replaceable", "output")
CLOSING = {"(": ")", "[": "]", "{": "}"}
# (previous token, offending token) to remedy; None stands for any token.
COMMON_MISTAKES: dict[tuple[str | None, str | None], str] = {
    ("*", "*"): "write a power as a^b",
    **{(sign, "-"): f"put the negative number in brackets, as in a{sign}(-b)" for sign in "*/^+-"},
    (None, "^"): "put brackets round one power, as in (a^b)^c",
    (None, ":="): "write '=' in an equation section; ':=' belongs in an algorithm section",
    ("end", ";"): "say what ends here: 'end if;', 'end for;', 'end when;' or the class's name",
}


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many objects and drops few, where collecting garbage takes half the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def parse(source: Source) -> tree.File:
    with collector_paused():
        result: tree.File = _parse(Span(source, 0, len(source.text)), "file")
    return result


def parse_expression(source: Source) -> tree.Expression:
    result: tree.Expression = _parse(Span(source, 0, len(source.text)), "expression")
    return result


def parse_annotation(span: Span) -> tree.Modification:
    result: tree.Modification = _parse(span, "class_modification")
    return result


@cache
def _parser() -> tuple[Lark, dict[str, str]]:
    parser = Lark(
        Path(__file__).with_name("grammar.lark").read_text(),
        parser="lalr",
        lexer="basic",
        start=["file", "expression", "class_modification"],
        keep_all_tokens=True,
        maybe_placeholders=False,
        transformer=Builder(),
        cache=_table_cache(),
    )
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _table_cache() -> str | bool:
    """lark pickles its tables, so they go in the user's own folder rather than a shared temporary one."""
    folder = user_folder()
    if folder is None:
        return False
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK) and str(folder / "parser")


def _parse(span: Span, start: str) -> Any:
    parser, fixed = _parser()
    state: Any = parser.parse_interactive("", start=start).parser_state
    seen: list[Token] = []
    try:
        for token in tokenize(span, fixed):
            seen.append(token)
            state.feed_token(token)
        last = seen[-1].span.end if seen else span.start
        seen.append(Token("$END", "", Span(span.source, last, last)))
        return state.feed_token(seen[-1], is_end=True)
    except UnexpectedToken:
        raise _syntax_error(seen, _acceptable(seen[:-1], start)) from None


def _acceptable(tokens: list[Token], start: str) -> set[str]:
    """What could follow these tokens. They are replayed, since LALR reduces before it fails."""
    parser, fixed = _parser()
    state: Any = parser.parse_interactive("", start=start).parser_state
    for token in tokens:
        state.feed_token(token)
    table = state.parse_conf.states
    names = {kind: f"'{text}'" for text, kind in fixed.items()} | TOKEN_NAMES

    def shifts(kind: str) -> bool:
        stack = list(state.state_stack)
        while kind in table[stack[-1]]:
            rule = table[stack[-1]][kind][1]
            if isinstance(rule, int):
                return True
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
        return False

    return {name for kind, name in names.items() if shifts(kind)}


def _syntax_error(seen: list[Token], expected: Collection[str]) -> EqdslError:
    token = seen[-1]
    previous = seen[-2] if len(seen) > 1 else token
    found = "end of file" if token.type == "$END" else f"'{token.span.text}'"
    message = f"syntax error: unexpected {found}"
    for key in ((previous.text, token.text), (None, token.text)):
        if key in COMMON_MISTAKES:
            return EqdslError(message, token.span, COMMON_MISTAKES[key])
    if misspelt := _misspelt_keyword(seen):
        return misspelt
    after_previous = Span(token.span.source, previous.span.end, previous.span.end + 1)
    new_line = token.span.line > after_previous.line or token.type == "$END"
    if "';'" in expected and (new_line or token.text == "end"):
        return EqdslError(f"syntax error: missing ';' before {found}", after_previous, "end the line with ';'")
    opening = _open_bracket(seen[:-1])
    if opening and (token.text in (";", ")", "]", "}") or new_line) and f"'{CLOSING[opening.text]}'" in expected:
        message = f"syntax error: this '{opening.text}' is not closed before {found}"
        return EqdslError(message, opening.span, f"add the '{CLOSING[opening.text]}', or a missing ','")
    return EqdslError(message, token.span, _remedy(previous, token, expected))


def _misspelt_keyword(seen: list[Token]) -> EqdslError | None:
    """It was taken for a type's name, so the parser stumbled only a word or two later."""
    for word, following in itertools.pairwise(seen[-3:]):
        if word.type == "IDENT" and following.text.isidentifier() and (near := suggest(word.text, LEADING, 0.8)):
            return EqdslError(f"syntax error: '{word.text}' is not a keyword", word.span, near)
    return None


def _remedy(previous: Token, token: Token, expected: Collection[str]) -> str:
    if previous.text == "end" and len(expected) == 1 and "a name" not in expected:
        clause = min(expected).strip("'")
        return f"an 'end {clause};' is missing" + "; 'else if' opens a new if, and 'elseif' does not" * (clause == "if")
    if token.text == "=" and "'loop'" in expected:
        return "write the loop as 'for i in 1:n loop'"
    if token.text == "=" and "':='" in expected:
        return "write ':=' to assign in an algorithm section"
    if token.text == "=" and "'=='" in expected:
        return "write '==' to compare"
    if token.text in ("=", "(", "der", "connect") and "'*'" not in expected and "'='" not in expected:
        return "if this is an equation, it needs an 'equation' line above it"
    if previous.type == "NUMBER" and (token.type == "IDENT" or token.text == "("):
        return "write '*' to multiply"
    if token.type == "IDENT" and previous.type == "IDENT" and "'*'" in expected:
        return "an operator is missing, or this is a declaration, which belongs above 'equation'"
    if token.type == "IDENT" and (near := suggest(token.text, (name.strip("'") for name in expected))):
        return near
    if token.text.isalpha() and token.type != "IDENT" and "a name" in expected and "a number" not in expected:
        return f"expected a name; '{token.text}' is a keyword"
    if "a number" in expected:
        return "expected an expression" + (", or 'end'" if "'end'" in expected else "")
    wanted = sorted(name for name in expected if "'*'" not in expected or name.strip("'.") not in "+-*/^<=>=<>==")
    return "expected " + " or ".join(wanted[:10])


def _open_bracket(tokens: list[Token]) -> Token | None:
    stack: list[Token] = []
    for token in tokens:
        if token.text in CLOSING:
            stack.append(token)
        elif stack and token.text in CLOSING.values():
            stack.pop()
    return stack[-1] if stack else None
