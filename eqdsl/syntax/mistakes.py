"""Syntax errors that say what to write."""

import itertools
from collections.abc import Collection

from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.syntax.tokens import Token

END = "$END"  # lark's token for the end of the text
A_NAME = "a name"
A_NUMBER = "a number"
TOKEN_NAMES = {"IDENT": A_NAME, "NUMBER": A_NUMBER, "STRING": "a string", END: "the end of the file"}
LEADING_KEYWORDS = ("parameter", "constant", "discrete", "equation", "algorithm", "protected", "replaceable", "output")
KEYWORD_LIKENESS = 0.8
CLOSING = {"(": ")", "[": "]", "{": "}"}
OPERATOR_CHARACTERS = "'.+-*/^<=>"
MAX_LISTED = 10

# From the previous token and the offending one to a remedy. None stands for any token.
COMMON_MISTAKES: dict[tuple[str | None, str], str] = {
    ("*", "*"): "write a power as a^b",
    **{(sign, "-"): f"put the negative number in brackets, as in a{sign}(-b)" for sign in "*/^+-"},
    (None, "^"): "put brackets round one power, as in (a^b)^c",
    (None, ":="): "write '=' in an equation section; ':=' belongs in an algorithm section",
    ("end", ";"): "say what ends here: 'end if;', 'end for;', 'end when;' or the class's name",
}


def syntax_error(seen: list[Token], expected: Collection[str]) -> EqdslError:
    """`seen` ends with the offending token. `expected` names the tokens that could have stood there."""
    token = seen[-1]
    previous = seen[-2] if len(seen) > 1 else token
    found = "end of file" if token.type == END else f"'{token.span.text}'"
    message = f"syntax error: unexpected {found}"
    if remedy := COMMON_MISTAKES.get((previous.text, token.text)) or COMMON_MISTAKES.get((None, token.text)):
        return EqdslError(message, token.span, remedy)
    if misspelt := _misspelt_keyword(seen):
        return misspelt
    after_previous = Span(token.span.source, previous.span.end, previous.span.end + 1)
    starts_line = token.span.line > after_previous.line or token.type == END
    if "';'" in expected and (starts_line or token.text == "end"):
        return EqdslError(f"syntax error: missing ';' before {found}", after_previous, "end the line with ';'")
    opening = _open_bracket(seen[:-1])
    ends_something = starts_line or token.text in (";", *CLOSING.values())
    if opening and ends_something and f"'{CLOSING[opening.text]}'" in expected:
        message = f"syntax error: this '{opening.text}' is not closed before {found}"
        return EqdslError(message, opening.span, f"add the '{CLOSING[opening.text]}', or a missing ','")
    return EqdslError(message, token.span, _likely_cause(previous, token, expected) or _expectation(token, expected))


def _misspelt_keyword(seen: list[Token]) -> EqdslError | None:
    """It was taken for a type's name, so the parser stumbled only a word or two later."""
    for word, following in itertools.pairwise(seen[-3:]):
        if word.type != "IDENT" or not following.text.isidentifier():
            continue
        if remedy := suggest(word.text, LEADING_KEYWORDS, KEYWORD_LIKENESS):
            return EqdslError(f"syntax error: '{word.text}' is not a keyword", word.span, remedy)
    return None


def _open_bracket(tokens: list[Token]) -> Token | None:
    """The innermost bracket that is not closed."""
    stack: list[Token] = []
    for token in tokens:
        if token.text in CLOSING:
            stack.append(token)
        elif stack and token.text in CLOSING.values():
            stack.pop()
    return stack[-1] if stack else None


def _likely_cause(previous: Token, token: Token, expected: Collection[str]) -> str:
    in_expression = "'*'" in expected
    if previous.text == "end" and list(expected) == ["'if'"]:
        return "an 'end if;' is missing; 'else if' opens a new if, and 'elseif' does not"
    if previous.text == "end" and len(expected) == 1 and A_NAME not in expected:
        clause = min(expected).strip("'")
        return f"an 'end {clause};' is missing"
    if token.text == "=" and "'loop'" in expected:
        return "write the loop as 'for i in 1:n loop'"
    if token.text == "=" and "':='" in expected:
        return "write ':=' to assign in an algorithm section"
    if token.text == "=" and "'=='" in expected:
        return "write '==' to compare"
    if token.text in ("=", "(", "der", "connect") and not in_expression and "'='" not in expected:
        return "if this is an equation, it needs an 'equation' line above it"
    if previous.type == "NUMBER" and (token.type == "IDENT" or token.text == "("):
        return "write '*' to multiply"
    if token.type == "IDENT" and previous.type == "IDENT" and in_expression:
        return "an operator is missing, or this is a declaration, which belongs above 'equation'"
    if token.type == "IDENT":
        return suggest(token.text, (name.strip("'") for name in expected))
    return ""


def _expectation(token: Token, expected: Collection[str]) -> str:
    is_keyword = token.text.isalpha() and token.type != "IDENT"
    if A_NUMBER in expected and "'end'" in expected:
        return "expected an expression, or 'end'"
    if A_NUMBER in expected:
        return "expected an expression"
    if is_keyword and A_NAME in expected:
        return f"expected a name; '{token.text}' is a keyword"
    wanted = sorted(expected)
    if "'*'" in expected:  # after an expression any operator may follow, which says nothing
        wanted = [name for name in wanted if name.strip(OPERATOR_CHARACTERS)]
    return "expected " + " or ".join(wanted[:MAX_LISTED])
