"""Writing C: literals that keep text as text, tables, and the runtime's files under a model's own prefix."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

RUNTIME = Path(__file__).parents[1] / "runtime"
LINE = re.compile(r".{1,114}(?:,|$)")
# As file names, these would hide main.c or a header that the sources include.
TAKEN = frozenset(
    {"main", "math", "float", "string", "stdio", "stdlib", "stddef", "stdint", "stdbool", "features", "limits"}
)
# Printable ASCII, without what ends a literal, starts an escape or could form a trigraph.
PLAIN_BYTES = frozenset(range(32, 127)) - set(b'"\\?')


def identifier(model_name: str) -> str:
    """The prefix of a model's C symbols, and the stem of its files."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", model_name.rsplit(".", 1)[-1]).strip("_")
    if name[:1].isalpha() and name.lower() not in TAKEN:
        return name
    return f"Model_{name}".rstrip("_")


def string(text: str) -> str:
    """A literal in plain ASCII. Octal escapes cannot run on into the next character."""
    characters = (chr(byte) if byte in PLAIN_BYTES else f"\\{byte:03o}" for byte in text.encode(errors="replace"))
    return '"' + "".join(characters) + '"'


def number(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))


def wrapped(declaration: str, items: Iterable[str]) -> str:
    """An array of items that hold no comma. It has a spare element, because C has no empty arrays."""
    lines = LINE.findall(",".join([*items, "0"]))
    return f"{declaration}[] = {{\n    " + "\n    ".join(lines) + "};\n"


def integers(name: str, values: ArrayLike, linkage: str = "static ") -> str:
    return wrapped(f"{linkage}const int {name}", map(str, np.asarray(values, int).tolist()))


def reals(name: str, values: ArrayLike) -> str:
    texts = (number(value) if value else "0" for value in np.asarray(values, float).tolist())
    return wrapped(f"static const double {name}", texts)


def rows(declaration: str, items: Iterable[str], last: str = "{0}") -> str:
    """An array with an item on each line."""
    return f"{declaration}[] = {{\n" + "".join(f"    {item},\n" for item in items) + f"    {last}}};\n"


def defines(constants: Mapping[str, float]) -> str:
    lines = []
    for name, value in constants.items():
        text = str(int(value)) if isinstance(value, int | np.integer) else number(value)
        lines.append(f"#define {name} ({text})\n" if value < 0 else f"#define {name} {text}\n")
    return "".join(lines)


def runtime(file: str, name: str, **parts: str) -> str:
    """A runtime file with `name` as its prefix, and each comment `/* @part */` replaced."""
    text = (RUNTIME / file).read_text()
    prefixes = {"model": name, "MODEL": name.upper()}
    text = re.sub(r'\bmodel(?=_|\.h")|\bMODEL(?=_)', lambda found: prefixes[found[0]], text)
    return re.sub(r"/\* @(\w+) \*/", lambda found: parts[found[1]].rstrip(), text)
