"""Writing C: literals that keep text as text, and the runtime files under a model's own prefix."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

RUNTIME = Path(__file__).parents[1] / "runtime"
# As file names, these would hide main.c or a header that the sources include.
TAKEN = (
    "main",
    "math",
    "float",
    "string",
    "stdio",
    "stdlib",
    "stddef",
    "stdint",
    "stdbool",
    "features",
    "limits",
)


def identifier(model_name: str) -> str:
    """The prefix of a model's C symbols, and the stem of its files."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", model_name.rsplit(".", 1)[-1]).strip("_")
    return name if name[:1].isalpha() and name.lower() not in TAKEN else f"Model_{name}".rstrip("_")


def string(text: str) -> str:
    """A literal in plain ASCII. Octal escapes cannot run on into the next character, nor form a trigraph."""
    plain = (chr(b) if 32 <= b < 127 and b not in b'"\\?' else f"\\{b:03o}" for b in text.encode(errors="replace"))
    return '"' + "".join(plain) + '"'


def number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else str(value).upper().replace("INF", "INFINITY")


def numbers(declaration: str, values: Iterable[float]) -> str:
    """An array with a spare element, because C has no empty ones."""
    texts = [str(value) if isinstance(value, int) else number(value) for value in values]
    return f"{declaration}[] = {{\n{textwrap.indent(textwrap.fill(', '.join([*texts, '0']), 106), '    ')}}};\n"


def rows(declaration: str, items: Iterable[str]) -> str:
    return f"{declaration}[] = {{\n" + "".join(f"    {item},\n" for item in items) + "};\n"


def runtime(file: str, name: str, **parts: str) -> str:
    """A runtime file with `name` as its prefix, and each comment `/* @part */` replaced."""
    text = (RUNTIME / file).read_text()
    text = re.sub(r'\bmodel(?=_|\.h")|\bMODEL(?=_)', lambda m: name if m[0] == "model" else name.upper(), text)
    return re.sub(r"/\* @(\w+) \*/", lambda m: parts[m[1]].rstrip(), text)
