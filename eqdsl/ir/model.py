"""The flat model: numbered scalar symbols, and groups of equations over them."""

from __future__ import annotations

import bisect
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.base.units import DIFFERENCE
from eqdsl.ir.families import Family, count

# The first symbols of every model. HORIZON is the length of the run; BLEND goes from 0 to 1 along a homotopy.
BUILT_IN = ("time", "initial()", "terminal()", "$blend", "$horizon")
TIME, INITIAL, TERMINAL, BLEND, HORIZON = range(len(BUILT_IN))
STATE_SELECT = ("never", "avoid", "default", "prefer", "always")
NAME_PART = re.compile(r"('[^']*'|[^.\[\]']+)(?:\[([^\]]*)\])?")
MAX_SUGGESTIONS = 5000


class Kind(IntEnum):
    PARAMETER = 0
    BUILT_IN = 1
    DISCRETE = 2
    INPUT = 3
    CONTINUOUS = 4


class Step(NamedTuple):
    """One part of a dotted name: a whole array of this shape, or the one element at `index`."""

    name: str
    shape: tuple[int, ...] = ()
    index: tuple[int, ...] = ()  # type: ignore[assignment]

    def labels(self) -> list[str]:
        if len(self.shape) == 1:
            return [f"{self.name}[{i}]" for i in range(1, self.shape[0] + 1)]
        return [self.label(index) for index in np.ndindex(self.shape)]

    def label(self, index: Iterable[int] = ()) -> str:
        subscripts = ",".join(str(i + 1) for i in self.index or index)
        return f"{self.name}[{subscripts}]" if subscripts else self.name


def element_name(path: Sequence[Step], offset: int) -> str:
    index = iter(np.unravel_index(offset, [size for step in path for size in step.shape] or [1]))
    return ".".join(step.label([int(next(index)) for _ in step.shape]) for step in path)


@dataclass(eq=False)
class Variable:
    """One declaration with all its elements, such as `cap[:].T`. Its symbols are consecutive."""

    path: tuple[Step, ...]
    first: int
    size: int
    type: str = "Real"  # or Integer, Boolean, or an enumeration's name
    span: Span | None = None
    description: str = ""
    unit: str = ""
    display_unit: str = ""
    literals: tuple[str, ...] = ()
    # Modelica's prefixes, and: hidden (made by the compiler), potential (in a connector),
    # top (of the model's own interface)
    flags: frozenset[str] = frozenset()

    @property
    def target_unit(self) -> str:
        """What to convert a given value to. A difference of 8 degC is 8 K."""
        return f"{DIFFERENCE}{self.unit}" if "difference" in self.flags else self.unit

    @property
    def symbols(self) -> Array:
        return np.arange(self.first, self.first + self.size)

    @property
    def key(self) -> str:
        return ".".join(step.name for step in self.path)

    def names(self) -> list[str]:
        return list(map(".".join, itertools.product(*(step.labels() for step in self.path))))

    def offsets(self, name: str) -> Array | None:
        """The elements that a name means; a part without subscripts means all of that array."""
        offsets = np.zeros((), int)
        for step, (_, text) in zip(self.path, NAME_PART.findall(name), strict=True):
            size = math.prod(step.shape)
            if not text:
                offsets = np.add.outer(offsets * size, np.arange(size).reshape(step.shape))
                continue
            try:
                index = tuple(int(subscript) - 1 for subscript in text.split(","))
                if step.index != index:
                    offsets = offsets * size + np.ravel_multi_index(index, step.shape or (0,))
            except (ValueError, TypeError, OverflowError):
                return None
        return offsets


def name_key(name: str) -> str:
    return ".".join(part for part, _ in NAME_PART.findall(name))


class Origin(NamedTuple):
    """Where a row of a group came from."""

    span: Span | None
    # Or connection, flow sum, unconnected. For a check: error, warning or terminate.
    # For an attribute that the variable has only from its type: type.
    role: str = "equation"
    message: str = ""
    at_event: bool = False  # a check inside a when clause
    texts: tuple[str, ...] = ()  # a check's message: the text before, between and after the numbers that it prints

    def filled(self, numbers: Iterable[str]) -> str:
        """A check's message with these numbers in it. Those that are missing show as three dots."""
        first, *later = self.texts or (self.message,)
        given = iter(numbers)
        return first + "".join(next(given, "...") + text for text in later)


class Constraint(NamedTuple):
    span: Span
    operator: str  # <=, >= or =
    left: Array  # symbols
    right: Array
    along_path: bool


@dataclass(frozen=True)
class Design:
    """What an optimization class adds. Its expressions are hidden variables of the model."""

    span: Span
    static: bool
    start_time: int  # symbols
    final_time: int
    objective: int | None
    objective_span: Span | None
    objective_along_path: bool
    integrand: int | None  # its integral from the start
    constraints: list[Constraint]
    free: Array
    points: Array  # a row for each `x(t)`: the hidden parameter that stands for it, x, and the parameter t


class Part(NamedTuple):
    """A model, block or connector declared directly in the model."""

    name: str
    class_name: str
    shape: tuple[int, ...]


class Wire(NamedTuple):
    """A connect() of the model's own that is in force. An end is a part's name and the text after it."""

    ends: tuple[tuple[str, str], ...]
    connector: str  # its class
    variables: frozenset[str]  # empty for a signal


@dataclass(frozen=True, eq=False)
class FlatModel:
    name: str
    span: Span
    description: str
    kinds: Array  # a Kind for each symbol
    variables: list[Variable]  # in order of declaration, hidden ones last
    origins: list[Origin]
    equations: list[Family]  # residuals
    discrete_equations: list[Family]
    initial_equations: list[Family]
    relations: list[Family]  # pair(discrete symbol, comparison); it changes only at events
    reinits: list[Family]  # pair(state, pair(condition, new value))
    checks: list[Family]  # pair(condition that must hold, values for the message)
    bindings: list[Family]  # pair(parameter, definition)
    attributes: dict[str, list[Family]]  # start, nominal, min, max, initialGuess: pair(symbol, definition)
    literals: tuple[Array, Array]  # symbols that stand for numbers, and those numbers
    decisions: list[Family]  # conditions on parameters that the model's structure relies on
    fixed: Array  # Boolean for each symbol
    state_select: Array  # index into STATE_SELECT for each symbol
    experiment: Mapping[str, float] = field(default_factory=dict)
    design: Design | None = None
    parts: Sequence[Part] = ()
    wires: Sequence[Wire] = ()

    def __repr__(self) -> str:
        return f"FlatModel({self.name}: {self.equation_count} equations in {len(self.equations)} templates)"

    @property
    def size(self) -> int:
        return len(self.kinds)

    @cached_property
    def equation_count(self) -> int:
        """As the modeller would count: one for each declared unknown."""
        unknown = [v for v in self.visible if self.kinds[v.first] in (Kind.DISCRETE, Kind.CONTINUOUS)]
        return sum(v.size for v in unknown if "parameter" not in v.flags)

    @property
    def has_events(self) -> bool:
        return bool(count(self.relations) or count(self.discrete_equations))

    @cached_property
    def visible(self) -> list[Variable]:
        return [variable for variable in self.variables if "hidden" not in variable.flags and variable.size]

    @cached_property
    def _by_first(self) -> list[Variable]:
        return sorted((variable for variable in self.variables if variable.size), key=lambda v: v.first)

    @cached_property
    def _by_key(self) -> dict[str, list[Variable]]:
        by_key: dict[str, list[Variable]] = {}
        for variable in self.visible:
            by_key.setdefault(variable.key, []).append(variable)
        return by_key

    def variable(self, symbol: int) -> Variable:
        return self._by_first[bisect.bisect_right(self._by_first, symbol, key=lambda v: v.first) - 1]

    def name_of(self, symbol: int) -> str:
        variable = self.variable(symbol)
        return element_name(variable.path, symbol - variable.first)

    def flagged(self, flag: str) -> Array:
        """Whether each symbol has this flag, or this type."""
        marked = np.zeros(self.size, bool)
        for variable in self.variables:
            if flag in variable.flags or flag == variable.type:
                marked[variable.first : variable.first + variable.size] = True
        return marked

    def find(self, name: str) -> Array | None:
        """The symbol of a scalar (as a 0-d array), or the symbols of an array in its shape."""
        found = [
            variable.first + offsets
            for variable in self._by_key.get(name_key(name), [])
            if (offsets := variable.offsets(name)) is not None
        ]
        if not found:
            return None
        return np.asarray(found[0]) if len(found) == 1 else np.concatenate([np.ravel(f) for f in found])

    def lookup(self, name: str, what: str = "variable or parameter") -> Array:
        symbols = self.find(name)
        if symbols is None:
            raise EqdslError(f"{self.name} has no {what} '{name}'", self.span, self.suggest(name))
        return symbols

    def suggest(self, name: str) -> str:
        if same := self._by_key.get(name_key(name)):
            last = same[-1].first + same[-1].size - 1
            return f"its elements run from {self.name_of(same[0].first)} to {self.name_of(last)}"
        examples = (self.name_of(variable.first) for variable in self.visible[:MAX_SUGGESTIONS])
        return suggest(name, examples) or "use the full name, such as 'pipe[2].T'"

    def select(self, patterns: Sequence[str] | None = None) -> tuple[list[str], Array]:
        """The names and symbols that match any of the patterns, in which only `*` is special."""
        chosen: dict[str, int] = {}
        for pattern in ["*"] if patterns is None else patterns:
            matches = dict(self._matches(pattern.replace(" ", "")))
            if not matches and patterns is not None:
                raise EqdslError(f"nothing in {self.name} matches '{pattern}'", self.span, self.suggest(pattern))
            chosen.update(matches)
        return list(chosen), np.fromiter(chosen.values(), int, len(chosen))

    def _matches(self, pattern: str) -> Iterator[tuple[str, int]]:
        if "*" not in pattern:
            symbols = self.find(pattern)
            yield from ((self.name_of(s), s) for s in ([] if symbols is None else symbols.ravel().tolist()))
            return
        matches = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern)))).fullmatch
        head = re.split(r"[.\[*]", pattern)[0]
        for variable in self.visible:
            if variable.path[0].name.startswith(head):
                named = zip(variable.names(), itertools.count(variable.first))
                yield from named if pattern == "*" else (item for item in named if matches(item[0]))
