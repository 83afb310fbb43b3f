"""The C library of a model: its integrator, behind the interface of runtime/model.h."""

from __future__ import annotations

import re
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.export.c.core import Core
from eqdsl.export.c.dependencies import dependencies, edges_of
from eqdsl.export.c.plan import Interface, Plan
from eqdsl.export.c.programs import Program
from eqdsl.export.c.text import defines, identifier, integers, reals, rows, string
from eqdsl.export.contents import Contents, Quantity
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import INITIAL, TERMINAL, Flag, Kind
from eqdsl.solve.transient.integration import CRAWL
from eqdsl.solve.transient.tolerances.scales import SMALLEST
from eqdsl.structure.sorting.blt import compute, upstream
from eqdsl.structure.symbols import Role
from eqdsl.structure.system import System

LIBRARY_FILES = ("start.c", "derivatives.c", "interface.c")
MAX_STEPS = 10_000_000
ELEMENT = re.compile(r"(.*?\[)(\d+)(.*)", re.ASCII)  # a name round its first subscript


class Starts(NamedTuple):
    """The start values that can be set: those that are given as numbers, and not as tunable parameters."""

    assignments: list[Family]  # target = +-start
    variables: SymbolIds  # whose start each row is; the target, an alias of it, or the variable whose pre() it is
    values: Values


class Library:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        case = contents.case
        self.name = identifier(case.flat.name)
        following = case.compiled_model.following(contents.parameters, case.held)
        self.starts = _find_starts(contents, following)
        interface = Interface(contents.parameters, following, contents.outputs, self.starts.assignments)
        self.plan = Plan(case.compiled.system, interface)
        _refuse_unrepresented(self.plan)
        self.core = Core(self.plan, self.name)

    def files(self) -> dict[str, str]:
        """The header and the sources, by file name."""
        return {
            f"{self.name}.h": self.core.header(self._jacobian_pattern.nnz()),
            f"{self.name}.c": self.core.source(self._number_tables() + self._name_tables(), LIBRARY_FILES),
            f"{self.name}_equations.c": self.core.equations(),
        }

    @cached_property
    def unknowns(self) -> SymbolIds:
        """What the header calls x."""
        return join([self.plan.states, self.plan.system.running.blt.tears])

    @cached_property
    def _jacobian_pattern(self) -> ca.Sparsity:
        """Of the rates and residuals in the unknowns, with the whole diagonal."""
        schedule = self.plan.schedule
        size = len(self.unknowns)
        edges = edges_of(schedule.runs_of(Program.RATES))
        columns = dependencies([edges], self.unknowns, self.plan.rates[:size], schedule.size)
        starts = np.cumsum([0, *map(len, columns)])
        transposed = ca.Sparsity(size, size, starts.tolist(), [column for row in columns for column in row])
        return transposed.T + ca.Sparsity.diag(size)

    def _number_tables(self) -> str:
        contents = self.contents
        plan = self.plan
        values = np.zeros(plan.schedule.size)
        values[: len(contents.values)] = contents.values
        values[plan.start_symbols] = self.starts.values
        pattern = self._jacobian_pattern
        colouring = pattern.uni_coloring()
        colours = np.zeros(len(self.unknowns), int)
        colours[colouring.row()] = colouring.get_col()
        constants = {
            "DEFAULT_RTOL": contents.settings.rtol,
            "DEFAULT_ATOL": contents.settings.absolute_tolerance,
            "DEFAULT_MAX_STEPS": MAX_STEPS,
            "CRAWL": CRAWL,
            "SIZES_FOLLOW_START": contents.settings.atol is None,
            "SMALLEST_SIZE": SMALLEST,
            "TIME_SCALE": contents.settings.length,
            "INITIAL_SYMBOL": INITIAL,
            "NREDUNDANT": len(plan.redundant),
            "NCOLOURS": colouring.size2(),
        }
        tables = [
            defines(constants),
            reals("exported_values", values),
            reals("nominal", np.append(contents.state_sizes, contents.nominals(plan.system.running.blt.tears))),
            integers("nominal_symbols", contents.symbols.nominal[self.unknowns]),
            integers("parameter_symbols", contents.parameters),
            integers("start_symbols", plan.start_symbols),
            integers("output_symbols", contents.outputs),
            integers("discrete_symbols", self.core.discretes),
            integers("is_real_input", contents.case.flat.flagged("Real")[plan.inputs]),
            integers("redundant_holds", plan.redundant),
            integers(f"{self.name}_jacobian_start", pattern.colind(), linkage=""),
            integers(f"{self.name}_jacobian_row", pattern.row(), linkage=""),
            integers("column_colour", colours),
        ]
        return "\n".join(tables)

    def _name_tables(self) -> str:
        contents = self.contents
        symbols = {
            "parameters": contents.parameters,
            "inputs": self.plan.inputs,
            "starts": self.starts.variables,
            "unknowns": self.unknowns,
            "output_list": contents.outputs,
        }
        lists = {key: contents.quantities(listed) for key, listed in symbols.items()}
        macros: dict[str, str] = {}
        declaration = f"const {self.name}_variable {self.name}"
        tables = [
            rows(f"{declaration}_{key}", [_record(item, macros) for item in listed], "{0, 0, 0}")
            for key, listed in lists.items()
        ]
        definitions = "".join(f"#define {name}(i) {record}\n" for record, name in macros.items())
        return "\n".join(["", definitions, *tables])


def _record(item: Quantity, macros: dict[str, str]) -> str:
    """The elements of an array differ only in a subscript, so they share a macro. It is added to `macros`."""
    texts = f"{string(item.unit)}, {string(item.description)}"
    element = ELEMENT.fullmatch(item.name)
    if not element:
        return f"{{{string(item.name)}, {texts}}}"
    before, subscript, after = element.groups()
    macro = macros.setdefault(f"{{{string(before)} #i {string(after)}, {texts}}}", f"V{len(macros)}")
    return f"{macro}({subscript})"


def _find_starts(contents: Contents, following: list[Family]) -> Starts:
    system = contents.case.compiled.system
    symbols = system.symbols
    is_number = symbols.kind == Kind.PARAMETER
    is_number[join([contents.parameters, *(family.targets for family in following)])] = False
    is_variable = (symbols.kind == Kind.CONTINUOUS) & (symbols.role == Role.DECLARED)
    kept = _kept_at_start(system)
    is_variable[kept] = True
    is_variable[: symbols.flat.size] &= ~symbols.flat.flagged(Flag.HIDDEN)
    kept = kept[is_variable[kept]]
    is_variable[symbols.pre[kept]] = True

    candidates = []
    for family in system.starting.blt.assignments:
        is_start = (family.origins < 0) & is_variable[family.targets] & is_number[family.inputs].all(axis=1)
        if is_start.any():
            candidates.append(family.take(is_start))
    targets = join(family.targets for family in candidates)
    variables = symbols.declared(~join(family.origins for family in candidates))
    target_values = join((family.evaluate(contents.values, family.definition) for family in candidates), float)

    signs = np.zeros(len(symbols))
    signs[symbols.declared(targets)] = 1
    compute(upstream(system.aliases, [variables], len(symbols))[0], signs)
    signs = signs[variables]
    assignments = []
    order = []
    for sign, start in ((1, slot(1)), (-1, -slot(1))):
        chosen = np.flatnonzero(signs == sign)
        assignments.append(Family(pair(slot(0), start), targets[chosen, np.newaxis], ~variables[chosen]))
        order.append(chosen)
    listed = join(order)
    return Starts(merge(assignments), variables[listed], (signs * target_values)[listed])


def _kept_at_start(system: System) -> SymbolIds:
    """The discrete variables that start as their pre(), like those of a `when` clause. Others compute their start."""
    symbols = system.symbols
    copies = [family for family in system.starting.blt.assignments if family.definition is slot(1)]
    kept = join(family.targets[family.symbols[:, 1] == symbols.pre[family.targets]] for family in copies)
    return kept[(symbols.kind[kept] == Kind.DISCRETE) & (symbols.role[kept] == Role.DECLARED)]


def _refuse_unrepresented(plan: Plan) -> None:
    symbols = plan.system.symbols
    is_read = plan.schedule.mask(*(run.symbols for run in plan.schedule.runs))
    slopes = symbols.der[plan.inputs]
    if is_read[slopes].any():
        slope = int(slopes[is_read[slopes]][0])
        message = f"the model needs {symbols.name(slope)}, the derivative of an input"
        raise EqdslError(message, symbols.span(slope), "make its rate the input, and integrate that in the model")
    if is_read[TERMINAL]:
        raise EqdslError("terminal() has no meaning outside a simulation", symbols.flat.span, "remove it")
