"""The flat model: numbered scalar symbols, and families of equations over them."""

from __future__ import annotations

import bisect
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Span, listing, suggest
from eqdsl.base.units import DIFFERENCE
from eqdsl.ir.families import Family, count

# The first symbols of every model. HORIZON is the length of the run; BLEND goes from 0 to 1 along a homotopy.
BUILT_IN = ("time", "initial()", "terminal()", "$blend", "$horizon")
TIME, INITIAL, TERMINAL, BLEND, HORIZON = range(len(BUILT_IN))
STATE_SELECT = ("never", "avoid", "default", "prefer", "always")

# One part of a dotted name, and the text of its subscripts.
NAME_PART = re.compile(r"('[^']*'|[^.\[\]']+)(?:\[([^\]]*)\])?")
WHOLE_AXIS = re.compile(r"(?<=[\[,]):(?=[,\]])")  # as in `pump[:,2]`
MAX_SUGGESTIONS = 5000  # names to compare with a misspelt one
OUTSIDE = -1  # the `Origin.depth` of an attribute that is set from outside the model


class Kind(IntEnum):
    """When a symbol's value can change, and who sets it."""

    PARAMETER = 0
    BUILT_IN = 1
    DISCRETE = 2
    INPUT = 3  # given from outside during the run
    CONTINUOUS = 4


class Flag(StrEnum):
    """What is known about a variable beyond its type. The first group are the language's prefixes."""

    PARAMETER = "parameter"
    CONSTANT = "constant"
    DISCRETE = "discrete"
    INPUT = "input"
    OUTPUT = "output"
    FLOW = "flow"
    STREAM = "stream"
    PROTECTED = "protected"
    FINAL = "final"

    CONNECTOR = "connector"  # it is a connector, or is inside one
    POTENTIAL = "potential"  # in a connector, and without a prefix
    DIFFERENCE = "difference"  # its type has `absoluteValue = false`, so its unit converts without an offset
    TOP = "top"  # an input of the model's own interface

    HIDDEN = "hidden"  # made by the compiler; the next flags say what for
    RELATION = "relation"  # holds a comparison between events
    CONDITION = "condition"  # the condition of a when clause
    DESIGN = "design"  # an objective, or one side of a constraint
    POINT = "point"  # stands for `x(t)` in a design problem


class OriginRole(StrEnum):
    """What kind of text a row came from."""

    EQUATION = "equation"
    CONNECTION = "connection"
    FLOW_SUM = "flow sum"
    UNCONNECTED = "unconnected"  # the zero flow of a connector without a connection
    ARGUMENT = "argument"  # of a function, for the unit check
    TYPE = "type"  # an attribute that the variable has only from its type

    # What a failed check does.
    ERROR = "error"
    WARNING = "warning"
    TERMINATE = "terminate"


class Step(NamedTuple):
    """One part of a dotted name: a whole array of this shape, or the one element at `index`."""

    name: str
    shape: tuple[int, ...] = ()
    index: tuple[int, ...] = ()  # type: ignore[assignment]

    def labels(self) -> list[str]:
        """The names of all its elements."""
        if len(self.shape) == 1:  # the common case, and much faster
            return [f"{self.name}[{i}]" for i in range(1, self.shape[0] + 1)]
        return [self.label(index) for index in np.ndindex(self.shape)]

    def label(self, index: Iterable[int] = ()) -> str:
        subscripts = ",".join(str(i + 1) for i in self.index or index)
        if not subscripts:
            return self.name
        return f"{self.name}[{subscripts}]"


def element_count(path: Sequence[Step]) -> int:
    return math.prod(size for step in path for size in step.shape)


def element_name(path: Sequence[Step], offset: int) -> str:
    """The name of one element, counted through all the arrays on the path."""
    sizes = [size for step in path for size in step.shape]
    subscripts = iter(np.unravel_index(offset, sizes or [1]))
    return ".".join(step.label([int(next(subscripts)) for _ in step.shape]) for step in path)


def name_key(name: str) -> str:
    """A name without its subscripts."""
    return ".".join(part for part, _ in NAME_PART.findall(name))


class Owner(NamedTuple):
    """The component whose text a hidden variable comes from."""

    paths: list[tuple[Step, ...]]  # several if like components were flattened together
    elements: Indices | None  # for each symbol, counted through all paths; None if they all share the symbols

    def name(self, offset: int) -> str:
        if self.elements is None:
            return listing([".".join(step.label() for step in path) for path in self.paths], most=3)
        which, element = divmod(int(self.elements[offset]), element_count(self.paths[0]))
        return element_name(self.paths[which], element)


@dataclass(eq=False)
class Variable:
    """One declaration with all its elements, such as `cap[:].T`. Its symbols are consecutive."""

    path: tuple[Step, ...]
    first: int  # its first symbol
    size: int
    type: str = "Real"  # or Integer, Boolean, or an enumeration's name
    span: Span | None = None
    description: str = ""
    unit: str = ""
    display_unit: str = ""
    literals: tuple[str, ...] = ()  # of an enumeration, whose values count from 1
    flags: frozenset[str] = frozenset()  # values of `Flag`
    owner: Owner | None = None  # of a relation or a when condition

    @property
    def target_unit(self) -> str:
        """What to convert a given value to. A difference of 8 degC is 8 K."""
        if Flag.DIFFERENCE in self.flags:
            return f"{DIFFERENCE}{self.unit}"
        return self.unit

    @property
    def symbols(self) -> SymbolIds:
        return np.arange(self.first, self.first + self.size)

    @property
    def key(self) -> str:
        """Its name without subscripts."""
        return ".".join(step.name for step in self.path)

    def names(self) -> list[str]:
        return list(map(".".join, itertools.product(*(step.labels() for step in self.path))))

    def offsets(self, name: str) -> Indices | None:
        """The elements that a name with this key means; a part without subscripts means all of that array."""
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


class Origin(NamedTuple):
    """Where a row of a family came from."""

    span: Span | None
    role: str = OriginRole.EQUATION  # a value of `OriginRole`
    message: str = ""  # of a check, with three dots for each number that it prints; or the name of an argument
    at_event: bool = False  # a check inside a when clause
    texts: tuple[str, ...] = ()  # a check's message: the text before, between and after the numbers that it prints
    # For an attribute: how many components deep the class lies in which its value is written. The model itself is 0.
    depth: int = 0

    def filled(self, numbers: Iterable[str]) -> str:
        """A check's message with these numbers in it. Those that are missing show as three dots."""
        first, *later = self.texts or (self.message,)
        given = iter(numbers)
        return first + "".join(next(given, "...") + text for text in later)


class Constraint(NamedTuple):
    span: Span
    operator: str  # <=, >= or =
    left: SymbolIds
    right: SymbolIds
    along_path: bool  # whether it varies in time, and so must hold at all times


@dataclass(frozen=True)
class Design:
    """What an optimization class adds. Its expressions are hidden variables of the model."""

    span: Span
    static: bool  # whether the model is taken at its steady state
    start_time: int  # the symbols of these two parameters
    final_time: int
    objective: int | None  # the symbol of the expression as it is written, also if it is maximised
    objective_span: Span | None
    objective_along_path: bool
    integrand: int | None  # the symbol of its integral from the start, which is a cost
    constraints: list[Constraint]
    free: SymbolIds  # Real and Integer parameters
    points: SymbolIds  # a row for each `x(t)`: the hidden parameter that stands for it, x, and the parameter t
    maximize: bool = False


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
    checks: list[Family]  # pair(condition that must hold, pair(first number of the message, pair(second, ... 1)))
    bindings: list[Family]  # pair(parameter, definition)
    attributes: dict[str, list[Family]]  # start, nominal, min, max, initialGuess: pair(symbol, definition)
    literals: tuple[SymbolIds, Values]  # symbols that stand for numbers, and those numbers
    decisions: list[Family]  # conditions on parameters that the model's structure relies on
    fixed: Mask  # for each symbol
    state_select: Array  # index into STATE_SELECT for each symbol
    experiment: Mapping[str, float] = field(default_factory=dict)
    design: Design | None = None
    parts: Sequence[Part] = ()
    wires: Sequence[Wire] = ()
    data_tables: Sequence[str] = ()  # the keys of the parameters that are too large to have symbols

    def __repr__(self) -> str:
        return f"FlatModel({self.name}: {self.equation_count} equations in {len(self.equations)} templates)"

    @property
    def size(self) -> int:
        return len(self.kinds)

    @cached_property
    def equation_count(self) -> int:
        """As the modeller would count: one for each declared unknown."""
        return sum(
            variable.size
            for variable in self.visible
            if self.kinds[variable.first] in (Kind.DISCRETE, Kind.CONTINUOUS) and Flag.PARAMETER not in variable.flags
        )

    @property
    def has_events(self) -> bool:
        return bool(count(self.relations) or count(self.discrete_equations))

    @cached_property
    def visible(self) -> list[Variable]:
        """The declared variables and parameters that have any elements."""
        return [variable for variable in self.variables if Flag.HIDDEN not in variable.flags and variable.size]

    @cached_property
    def _by_first(self) -> list[Variable]:
        return sorted((variable for variable in self.variables if variable.size), key=_first_symbol)

    @cached_property
    def _by_key(self) -> dict[str, list[Variable]]:
        by_key: dict[str, list[Variable]] = {}
        for variable in self.visible:
            by_key.setdefault(variable.key, []).append(variable)
        return by_key

    @cached_property
    def _block_sizes(self) -> dict[int, int]:
        """By the first symbol of each block of parameters that a call reads."""
        sections = [self.equations, self.discrete_equations, self.initial_equations, self.relations, self.reinits]
        sections += [self.checks, self.bindings, self.decisions, *self.attributes.values()]
        sizes: dict[int, int] = {}
        for family in itertools.chain(*sections):
            for index, size in family.expr.blocks:
                sizes.update(dict.fromkeys(family.symbols[:, index].tolist(), size))
        return sizes

    def with_blocks(self, symbols: SymbolIds) -> SymbolIds:
        """Adds the rest of each block whose first symbol is among these sorted ones. A family names only the first."""
        firsts = symbols[np.isin(symbols, list(self._block_sizes))].tolist()
        if not firsts:
            return symbols
        return np.union1d(symbols, np.concatenate([first + np.arange(self._block_sizes[first]) for first in firsts]))

    def variable(self, symbol: int | np.integer) -> Variable:
        return self._by_first[bisect.bisect_right(self._by_first, int(symbol), key=_first_symbol) - 1]

    def name_of(self, symbol: int) -> str:
        variable = self.variable(symbol)
        return element_name(variable.path, symbol - variable.first)

    def component_of(self, symbol: int) -> str:
        """The component that a relation, a when condition or a declared variable is in. Empty for the model itself."""
        variable = self.variable(symbol)
        offset = symbol - variable.first
        if variable.owner:
            return variable.owner.name(offset)
        if len(variable.path) == 1:
            return ""
        return element_name(variable.path[:-1], offset // element_count(variable.path[-1:]))

    def flagged(self, flag: str) -> Mask:
        """Whether each symbol has this `Flag`, or the type of this name."""
        marked = np.zeros(self.size, bool)
        for variable in self.variables:
            if flag in variable.flags or flag == variable.type:
                marked[variable.first : variable.first + variable.size] = True
        return marked

    def find(self, name: str) -> SymbolIds | None:
        """The symbol of a scalar (as a 0-d array), or the symbols of an array in its shape."""
        found = []
        for variable in self._by_key.get(name_key(name), []):
            offsets = variable.offsets(name)
            if offsets is not None:
                found.append(variable.first + offsets)
        if not found:
            return None
        if len(found) == 1:
            return np.asarray(found[0])
        return np.concatenate([np.ravel(symbols) for symbols in found])

    def lookup(self, name: str, what: str = "variable or parameter") -> SymbolIds:
        """As `find`, with an error for an unknown name."""
        symbols = self.find(name)
        if symbols is None:
            raise EqdslError(f"{self.name} has no {what} '{name}'", self.span, self.suggest(name))
        return symbols

    def suggest(self, name: str) -> str:
        """The remedy for a name that was not found."""
        if name_key(name) in self.data_tables:
            return f"this large table is kept as data; to make its entries parameters, set {name_key(name)}.free=true"
        if same := self._by_key.get(name_key(name)):
            last = same[-1].first + same[-1].size - 1
            return f"its elements run from {self.name_of(same[0].first)} to {self.name_of(last)}"
        owner, _, attribute = name.rpartition(".")
        if name_key(owner) in self._by_key:
            return f"only --set takes an attribute; declare a parameter p, and write {owner}({attribute} = p)"
        if "(" in name:
            return "an expression is no name; declare a variable for it in the model"
        examples = (self.name_of(variable.first) for variable in self.visible[:MAX_SUGGESTIONS])
        return suggest(name, examples) or "use the full name, such as 'pipe[2].T'"

    def select(self, patterns: Sequence[str] | None = None) -> tuple[list[str], SymbolIds]:
        """The names and symbols that match any pattern, where `*` and a subscript `:` mean any. All by default."""
        chosen: dict[str, int] = {}
        if patterns is None:
            chosen.update(self._matches("*"))
        for pattern in patterns or ():
            matches = dict(self._matches(WHOLE_AXIS.sub("*", pattern.replace(" ", ""))))
            if not matches:
                raise EqdslError(f"nothing in {self.name} matches '{pattern}'", self.span, self.suggest(pattern))
            chosen.update(matches)
        return list(chosen), np.fromiter(chosen.values(), int, len(chosen))

    def _matches(self, pattern: str) -> Iterator[tuple[str, int]]:
        if "*" not in pattern:
            symbols = self.find(pattern)
            if symbols is not None:
                yield from ((self.name_of(symbol), symbol) for symbol in symbols.ravel().tolist())
            return
        literal_pieces = re.split(r"\*+", pattern)
        matches = re.compile(".*".join(map(re.escape, literal_pieces))).fullmatch
        head = re.split(r"[.\[*]", pattern)[0]  # rules out most variables before their elements are named
        for variable in self.visible:
            if not variable.path[0].name.startswith(head):
                continue
            named = zip(variable.names(), itertools.count(variable.first))
            if pattern == "*":
                yield from named
            else:
                yield from ((name, symbol) for name, symbol in named if matches(name))


def _first_symbol(variable: Variable) -> int:
    return variable.first
