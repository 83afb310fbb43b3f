"""The part of the C that integrates: the templates, the tables that describe the model, and the runtime."""

from __future__ import annotations

from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.backend import event_policy, instant
from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.export.c import programs
from eqdsl.export.c.equations import write_equations
from eqdsl.export.c.kernels import build_kernels
from eqdsl.export.c.matrices import Matrix, build_matrix
from eqdsl.export.c.plan import Plan, ProblemSymbols
from eqdsl.export.c.programs import Program
from eqdsl.export.c.text import defines, integers, rows, runtime, string
from eqdsl.export.contents import place
from eqdsl.ir.model import Kind

# Each uses only those before it. Joined, they are one file of C.
INTEGRATOR_FILES = (
    "programs.c",
    "messages.c",
    "sparse_lu.c",
    "loops.c",
    "rodas.c",
    "switching.c",
    "events.c",
    "stepping.c",
)
CHECK_STATUS = {"warning": "OK", "terminate": "TERMINATED", "error": "ASSERT_FAILED"}
MATRIX_ARRAYS = (
    "block_start",
    "column_start",
    "inner_start",
    "row",
    "partial",
    "symbol",
    "row_of_equation",
    "column_of_unknown",
)
LONGEST_NUMBER = len("-1.23456e-100")


class Failure(IntEnum):
    """Why a run of the C ended. The texts are in runtime/integrator/messages.c."""

    NO_FAILURE = 0
    FAILED_CHECK = auto()
    NO_START = auto()
    CONFLICTING_START = auto()
    UNSOLVED_EVENT = auto()
    RESTLESS_EVENT = auto()
    BRANCH_ENDS = auto()
    STEP_VANISHES = auto()
    STEP_LIMIT = auto()
    CHATTER = auto()
    ACCUMULATION = auto()
    CROWDING = auto()


class Message(NamedTuple):
    role: str
    place: str
    text: str  # with %g for each number


class Size(NamedTuple):
    value: int
    meaning: str


class Core:
    """The C for a plan, with `name` as the prefix of its external symbols."""

    def __init__(self, plan: Plan, name: str) -> None:
        self.plan = plan
        self.name = name
        self.symbols = plan.system.symbols
        schedule = plan.schedule
        moves = schedule.mask(np.flatnonzero(plan.moving))
        varies = {Program.RATES | Program.DIFFERENTIATED: moves}
        if plan.starting:
            inside = (run.targets for run in schedule.runs_of(Program.START_INSIDE_LOOPS))
            varies[Program.START_INSIDE_LOOPS] = schedule.mask(plan.starting.problem.blt.tears, *inside)
        self.kernels = build_kernels(schedule.runs, varies)

        is_state = ~np.isin(plan.vector, plan.system.running.blt.tears)
        self.matrices = {
            "step": self._matrix(Program.RATES, plan.vector, plan.rates, is_state),
            "running": self._loop_matrix(Program.INSIDE_LOOPS, plan.running),
        }
        if plan.starting:
            self.matrices["starting"] = self._loop_matrix(Program.START_INSIDE_LOOPS, plan.starting)

    def _matrix(self, program: Program, unknowns: SymbolIds, equations: SymbolIds, is_state: Mask) -> Matrix:
        return build_matrix(self.plan.schedule.runs_of(program), self.kernels, unknowns, equations, is_state)

    def _loop_matrix(self, program: Program, laid_out: ProblemSymbols) -> Matrix:
        tears = laid_out.problem.blt.tears
        return self._matrix(program, tears, laid_out.residuals, np.zeros(len(tears), bool))

    @cached_property
    def discretes(self) -> SymbolIds:
        """What the header calls d."""
        return join([self.plan.system.running.discretes, self.plan.system.initial_parameters])

    def equations(self) -> str:
        return write_equations(list(self.kernels.values()), self.name)

    def header(self, jacobian_entries: int = 0) -> str:
        work = runtime("integrator/work.h", self.name, sizes=self._size_macros(self._private_sizes()))
        return runtime("model.h", self.name, sizes=self._size_macros(self._public_sizes(jacobian_entries)), work=work)

    def source(self, tables: str, files: tuple[str, ...]) -> str:
        """The integrator, followed by more files of the runtime, which need these further tables."""
        parts = [
            f'/* The integrator behind {self.name}.h, with the tables of this model. */\n#include "{self.name}.h"\n',
            "#include <float.h>\n#include <math.h>\n#include <string.h>\n",
            runtime("integrator/tables.h", self.name),
            "/* ---- The rules for events, which are those of eqdsl ---- */\n",
            defines(_policy()),
            "/* ---- The tables of this model ---- */\n",
            "typedef enum {\n" + ",\n".join(f"    {failure.name}" for failure in Failure) + "\n} Failure;\n",
            "enum {\n" + ",\n".join(f"    {program.name} = {program.value}" for program in Program) + "\n};\n",
            self._schedule_tables(),
            self._matrix_tables(),
            self._event_tables(),
            self._check_tables(),
            tables,
            *(runtime(f"integrator/{file}", self.name) for file in INTEGRATOR_FILES),
            *(runtime(file, self.name) for file in files),
        ]
        return "\n".join(parts)

    def _size_macros(self, sizes: dict[str, Size]) -> str:
        prefix = self.name.upper()
        return "\n".join(f"#define {prefix}_{key} {size.value} /* {size.meaning} */" for key, size in sizes.items())

    def _public_sizes(self, jacobian_entries: int) -> dict[str, Size]:
        plan = self.plan
        return {
            "NP": Size(len(plan.interface.parameters) if plan.interface else 0, "tunable parameters"),
            "NU": Size(len(plan.inputs), "inputs"),
            "NS": Size(len(plan.start_symbols), "start values that can be set"),
            "NY": Size(len(plan.interface.outputs) if plan.interface else 0, "outputs"),
            "NX": Size(len(plan.states), "states"),
            "NZ": Size(len(plan.running.residuals), "unknowns of algebraic loops"),
            "ND": Size(len(self.discretes), "discrete values"),
            "NG": Size(len(plan.running.distance), "guards"),
            "NC": Size(len(plan.checks.holds), "asserts and terminates"),
            "NJ": Size(jacobian_entries, "entries of the Jacobian"),
        }

    def _private_sizes(self) -> dict[str, Size]:
        plan = self.plan
        matrices = self.matrices.values()
        functions = [function for kernel in self.kernels.values() for function in kernel.functions]
        messages, _ = self._messages
        lengths = [len(message.text.encode()) + LONGEST_NUMBER * message.text.count("%g") for message in messages]
        tears = [len(laid_out.residuals) for laid_out in (plan.running, plan.starting) if laid_out]
        return {
            "NVALUES": Size(plan.schedule.size, "symbols"),
            "NSLOTS": Size(plan.schedule.slot_count, "targets and operands of the assignments"),
            "NMATRIX": Size(max(matrix.size for matrix in matrices), "rows of the largest matrix"),
            "NENTRIES": Size(max(len(matrix.row) for matrix in matrices), "and its entries"),
            "NLU": Size(max(matrix.room for matrix in matrices), "room for its factors"),
            "NTEARS": Size(max(tears), "unknowns of loops, at the start or later"),
            "NSWITCHING": Size(len(self._switching_symbols), "switching functions"),
            "NMESSAGES": Size(len(messages), "messages of checks"),
            "NTEXT": Size(max(lengths, default=0) + 1, "bytes in the longest"),
            "NW": Size(max(function.sz_w() for function in functions), "scratch numbers"),
            "NIW": Size(max(function.sz_iw() for function in functions), "scratch integers"),
        }

    @property
    def _switching_symbols(self) -> SymbolIds:
        return join([self.plan.running.distance, *self.plan.switching])

    def _schedule_tables(self) -> str:
        plan = self.plan
        numbers = {template: number for number, template in enumerate(self.kernels)}
        runs = [
            f"{{{numbers[run.template]},{run.first_slot},{len(run.symbols)},{run.symbols.shape[1]},{run.programs.value}}}"
            for run in plan.schedule.runs
        ]
        constants = {"PARTIAL_OF_TARGET": programs.PARTIAL_OF_TARGET, "PARTIAL_OF_STATE": programs.PARTIAL_OF_STATE}
        tables = [
            defines(constants),
            rows("static const Run runs", runs),
            integers("slots", plan.schedule.slots()),
            integers("vector_symbols", plan.vector),
            integers("rate_symbols", plan.rates),
        ]
        return "\n".join(tables)

    def _matrix_tables(self) -> str:
        """The loops are often the same at the start and later, so equal arrays are written once."""
        tables = []
        arrays: dict[bytes, str] = {}
        for number, (name, matrix) in enumerate(self.matrices.items(), 1):
            fields = {
                "number": number,
                "size": matrix.size,
                "blocks": len(matrix.block_start) - 1,
                "unknowns": len(matrix.row_of_equation),
            }
            lines = [f".{field} = {value}" for field, value in fields.items()]
            for field in MATRIX_ARRAYS:
                array = getattr(matrix, field)
                key = array.tobytes()
                if key not in arrays:
                    arrays[key] = f"{name}_{field}"
                    tables.append(integers(arrays[key], array))
                lines.append(f".{field} = {arrays[key]}")
            tables.append(f"static const Matrix {name}_matrix = {{\n    " + ",\n    ".join(lines) + "};\n")
        return "\n".join(tables)

    def _event_tables(self) -> str:
        plan = self.plan
        remembered = plan.system.running.remembered
        is_real = self.symbols.flat.flagged("Real")[self.symbols.declared(remembered)]
        is_continuous = is_real & (self.symbols.kind[remembered] != Kind.DISCRETE)
        remembered = join([remembered[is_continuous], remembered[~is_continuous]])
        relations = plan.system.running.relation_symbols[: len(plan.running.distance)]
        place_numbers: dict[str, int] = {}
        relation_places = [
            place_numbers.setdefault(place(self.symbols.span(symbol)), len(place_numbers))
            for symbol in relations.tolist()
        ]
        counts = {
            "NMARGINS": len(plan.switching.margins),
            "NKINKS": len(plan.switching.kinks),
            "NPULSES": len(plan.switching.pulses),
            "NREMEMBERED": len(remembered),
            "NREMEMBERED_CONTINUOUS": int(is_continuous.sum()),
            "GUARDS_NEED_LOOPS": int(plan.guards_need_loops),
        }
        tables = [
            defines(counts),
            integers("switching_symbols", self._switching_symbols),
            integers("deadline_symbols", plan.running.deadlines),
            integers("remembered_symbols", remembered),
            integers("pre_symbols", self.symbols.pre[remembered]),
            integers("relation_place", relation_places),
            rows("static const char *const places", map(string, place_numbers), "0"),
            integers("reinit_targets", plan.reinits.targets),
            integers("reinit_conditions", plan.reinits.conditions),
            integers("reinit_values", plan.reinits.values),
            self._problem_tables("running", plan.running),
        ]
        if plan.starting:
            tables.append(self._problem_tables("starting", plan.starting))
        return "\n".join(tables)

    def _problem_tables(self, name: str, laid_out: ProblemSymbols) -> str:
        problem = laid_out.problem
        tears = problem.blt.tears
        arrays = {
            "tears": tears,
            "residuals": laid_out.residuals,
            "nominals": self.symbols.nominal[tears],
            "held": problem.relation_symbols,
            "truth": laid_out.truth,
            "distance": laid_out.distance,
            "band": laid_out.band,
            "discrete_symbols": problem.discretes,
        }
        is_start = laid_out is self.plan.starting
        prefix = "START_" if is_start else ""
        programs = ".continuous = START" if is_start else ".continuous = MOVING, .discrete = DISCRETE"
        record = f"""static const Problem {name} = {{
    .loops = {{.count = {len(tears)}, .tears = {name}_tears, .residuals = {name}_residuals,
              .nominals = {name}_nominals, .matrix = &{name}_matrix,
              .before = {prefix}BEFORE_LOOPS, .inside = {prefix}INSIDE_LOOPS}},
    {programs}, .resets = RESETS, .is_start = {int(is_start)},
    .relations = {len(laid_out.distance)}, .timed_relations = {len(laid_out.deadlines)},
    .held = {name}_held, .truth = {name}_truth, .distance = {name}_distance, .band = {name}_band,
    .discretes = {len(problem.discretes)}, .discrete_symbols = {name}_discrete_symbols,
    .reinits = {len(self.plan.reinits.targets)}, .reinit_target = reinit_targets,
    .reinit_condition = reinit_conditions, .reinit_value = reinit_values}};
"""
        return "\n".join([*(integers(f"{name}_{key}", array) for key, array in arrays.items()), record])

    @cached_property
    def _messages(self) -> tuple[list[Message], Indices]:
        """The distinct messages, and the number of that of each check."""
        origins, origin_of_check = np.unique(self.plan.checks.origins, return_inverse=True)
        numbers: dict[Message, int] = {}
        number_of_origin = []
        for origin in map(self.symbols.origin, origins.tolist()):
            parts = origin.texts or (origin.message,)
            text = "%g".join(part.replace("%", "%%") for part in parts) if self.plan.interface else ""
            number_of_origin.append(numbers.setdefault(Message(origin.role, place(origin.span), text), len(numbers)))
        return list(numbers), np.array(number_of_origin, int)[origin_of_check]

    def _check_tables(self) -> str:
        messages, message_of_check = self._messages
        records = [
            f"{{{self.name.upper()}_{CHECK_STATUS[message.role]}, {string(message.place)}, {string(message.text)}}}"
            for message in messages
        ]
        tables = [
            rows("static const Message messages", records),
            integers("check_holds", self.plan.checks.holds),
            integers("check_message", message_of_check),
            integers("check_first_number", self.plan.checks.first_number),
        ]
        return "\n".join(tables)


def _policy() -> dict[str, float]:
    constants = {name: value for name, value in vars(event_policy).items() if name.isupper()}
    for name in ("EAGER_PASSES", "RELEASING_PASSES", "UNCHANGED"):
        constants.setdefault(name, getattr(instant, name))
    return constants
