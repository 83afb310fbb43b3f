"""Runs lark's LALR parser on our own tokens."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, UnexpectedToken

from eqdsl.base.diagnostics import Source, Span
from eqdsl.io.cache import user_folder
from eqdsl.syntax import tree
from eqdsl.syntax.build import TreeBuilder
from eqdsl.syntax.mistakes import END, TOKEN_NAMES, syntax_error
from eqdsl.syntax.tokens import Token, tokenize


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
    """The parser, and its token type for each keyword and symbol."""
    parser = Lark(
        Path(__file__).with_name("grammar.lark").read_text(),
        parser="lalr",
        lexer="basic",
        start=["file", "expression", "class_modification"],
        keep_all_tokens=True,
        maybe_placeholders=False,
        transformer=TreeBuilder(),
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
    if not os.access(folder, os.W_OK):
        return False
    return str(folder / "parser")


def _parse(span: Span, start: str) -> Any:
    parser, fixed = _parser()
    state: Any = parser.parse_interactive("", start=start).parser_state
    seen: list[Token] = []
    try:
        for token in tokenize(span, fixed):
            seen.append(token)
            state.feed_token(token)
        last = seen[-1].span.end if seen else span.start
        seen.append(Token(END, "", Span(span.source, last, last)))
        return state.feed_token(seen[-1], is_end=True)
    except UnexpectedToken:
        raise syntax_error(seen, _acceptable(seen[:-1], start)) from None


def _acceptable(tokens: list[Token], start: str) -> set[str]:
    """What could follow these tokens. They are replayed, since LALR reduces before it fails."""
    parser, fixed = _parser()
    state: Any = parser.parse_interactive("", start=start).parser_state
    for token in tokens:
        state.feed_token(token)
    table = state.parse_conf.states
    names = {kind: f"'{text}'" for text, kind in fixed.items()} | TOKEN_NAMES

    def shifts(kind: str) -> bool:
        """Follows the parser's table through its reductions, on a copy of the stack."""
        stack = list(state.state_stack)
        while kind in table[stack[-1]]:
            rule = table[stack[-1]][kind][1]
            if isinstance(rule, int):  # the state to shift to
                return True
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
        return False

    return {name for kind, name in names.items() if shifts(kind)}
