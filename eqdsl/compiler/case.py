"""The compiler's driver. It gives a case, which is a model with values for its parameters.

New values reuse a compilation wherever its structure still holds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import Diagnostic, EqdslError, issue_warning, observed_warnings
from eqdsl.base.log import stage
from eqdsl.compiler.cache import StoredModel, load_model, store_model
from eqdsl.compiler.compiled_model import CompiledModel
from eqdsl.compiler.source import ModelSource, find_program
from eqdsl.flatten.overrides import numbers_for
from eqdsl.io.snapshot import Snapshot
from eqdsl.ir.model import Flag, FlatModel, Kind
from eqdsl.structure.parameters import Parameters, sort_parameters
from eqdsl.structure.sorting.blt import compute
from eqdsl.structure.system import System, analyse

if TYPE_CHECKING:
    from eqdsl.backend.compiled import CompiledSystem
    from eqdsl.flatten.flattener import Program

MAX_COMPILATIONS = 10  # that are kept in memory


class Compiler:
    """Reads each file once. Later compilations, also in other processes, see the files as they were then."""

    def __init__(self, source: ModelSource, program: Program | None = None, snapshot: Snapshot | None = None) -> None:
        self.model_source = source
        self._program = program
        self._snapshot = snapshot or Snapshot()
        self._compilations: list[Case] = []  # each with the values for which it was compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.model_source, self.program, self._snapshot)

    @property
    def program(self) -> Program:
        if self._program is None:
            with self._snapshot.active(), stage("parse"):
                self._program = find_program(self.model_source)
        return self._program

    @property
    def files_read(self) -> list[str]:
        """The model's own file, its libraries and its tables."""
        return self._snapshot.files

    def case(self, parameters: Mapping[str, Any] | None = None) -> Case:
        given = dict(parameters or {})
        for compilation in self._compilations:
            case = compilation.reused_for(given)
            if case:
                return case
        if given or self._program:
            compiled_model = CompiledModel(self._flatten(given), _analyse)
        else:
            compiled_model = self._compile_through_cache()
        case = Case(self, compiled_model, compiled_model.defaults, np.empty(0, int), given)
        self._compilations.append(case)
        if len(self._compilations) > MAX_COMPILATIONS:
            del self._compilations[1]  # the first has the model's own values, and stays
        return case

    def _flatten(self, given: Mapping[str, Any]) -> Parameters:
        from eqdsl.flatten.flattener import flatten

        program = self.program
        with self._snapshot.active(), stage("flatten"):
            return sort_parameters(flatten(program, {**self.model_source.parameters, **given}))

    def _compile_through_cache(self) -> CompiledModel:
        with stage("look in the cache"):
            stored = load_model(self.model_source, self._snapshot)
        if stored is None:
            with observed_warnings() as warnings:
                parameters = self._flatten({})
            return CompiledModel(parameters, partial(self._analyse_and_store, warnings))
        for warning in stored.flatten_warnings:
            issue_warning(warning)
        return CompiledModel(stored.parameters, partial(_recall_analysis, stored))

    def _analyse_and_store(self, flatten_warnings: list[Diagnostic], parameters: Parameters, values: Values) -> System:
        with observed_warnings() as warnings:
            system = _analyse(parameters, values)
        if _are_defaults(parameters, values):
            store_model(self.model_source, self._snapshot, StoredModel(parameters, system, flatten_warnings, warnings))
        return system


def _analyse(parameters: Parameters, values: Values) -> System:
    with stage("analyse the structure"):
        return analyse(parameters, values)


def _recall_analysis(stored: StoredModel, parameters: Parameters, values: Values) -> System:
    """Only for the values that it was made for, so that no result depends on what the cache holds."""
    if not _are_defaults(parameters, values):
        return _analyse(parameters, values)
    for warning in stored.analysis_warnings:
        issue_warning(warning)
    return stored.system


def _are_defaults(parameters: Parameters, values: Values) -> bool:
    return np.array_equal(values, parameters.evaluate(), equal_nan=True)


@dataclass(frozen=True, eq=False)
class Case:
    compiler: Compiler
    compiled_model: CompiledModel
    values: Values  # by symbol: the parameters, and the defaults of the inputs
    held: SymbolIds  # those that were set from outside, and no longer follow their definitions
    parameters: Mapping[str, Any]  # as given to `Compiler.case`

    @property
    def flat(self) -> FlatModel:
        return self.compiled_model.flat

    @cached_property
    def compiled(self) -> CompiledSystem:
        return self.compiled_model.compiled(self.values)

    @property
    def inputs(self) -> SymbolIds:
        return self.compiled_model.inputs

    def attribute(self, name: str) -> Values:
        """By symbol; NaN where it is not given."""
        holders = self.compiled_model.parameters.attributes[name]
        return np.where(holders < 0, np.nan, self.values[holders])

    def reused_for(self, given: Mapping[str, Any]) -> Case | None:
        """The case with these values by name; nothing if they need another compilation."""
        if not self.parameters.keys() <= given.keys():
            return None
        symbols = []
        numbers = []
        for name, value in given.items():
            compiled_with = self.parameters.get(name)
            if isinstance(value, str) and isinstance(compiled_with, str) and compiled_with == value:
                continue
            found = self.flat.find(name)
            if found is None or not found.size or self.flat.kinds[found.flat[0]] == Kind.DISCRETE:
                return None
            try:
                numbers.append(numbers_for(self.flat.variable(found.flat[0]), name, value, found.shape))
            except EqdslError:
                return None  # it may be an array of another size; if not, flattening finds the same fault
            symbols.append(found)
        case = self.changed(join(symbols), join(numbers, float))
        if case is None:
            return None
        return replace(case, parameters=given)

    def changed(self, symbols: SymbolIds, numbers: Values) -> Case | None:
        """The case with these values by symbol; nothing if they change the model's structure."""
        if not len(symbols):
            return self
        held = np.union1d(self.held, symbols)
        assignments = self.compiled_model.following(symbols, held)
        values = self.values.copy()
        values[symbols] = numbers
        compute(assignments, values)
        if not self.compiled_model.keeps_decisions(symbols, values):
            return None
        self.compiled_model.refuse_undefined(assignments, values)
        return Case(self.compiler, self.compiled_model, values, held, self.parameters)

    def with_values(self, symbols: SymbolIds, numbers: Values) -> Case:
        """Like `changed`, but a change of structure is an error."""
        symbols = np.asarray(symbols, int).ravel()
        case = self.changed(symbols, np.asarray(numbers, float).ravel())
        if case:
            return case
        symbol = symbols[self.compiled_model.is_decisive[symbols]][0]
        message = f"this value of '{self.flat.name_of(symbol)}' changes the structure of the model"
        raise EqdslError(message, self.flat.variable(symbol).span, "set it as a parameter, and leave it fixed here")

    def is_structural(self, symbols: SymbolIds) -> Mask:
        """Whether each parameter decides the structure, or is not Real, so that it has no derivative."""
        return self.decides_structure(symbols) | ~self.flat.flagged("Real")[symbols]

    def decides_structure(self, symbols: SymbolIds) -> Mask:
        """Whether another value of each parameter could need another compilation."""
        behind_analysis = self.compiled_model.parameters.behind(self.compiled.system.conditions)
        return self.compiled_model.is_decisive[symbols] | behind_analysis[symbols]

    def tunable(self) -> SymbolIds:
        """The parameters that can change without a new compilation, and do not follow from others that can."""
        flat = self.flat
        is_open = flat.flagged(Flag.PARAMETER) & ~flat.flagged(Flag.FINAL) & ~flat.flagged(Flag.HIDDEN)
        is_known_before_start = self.compiled_model.parameters.symbols.kind[: flat.size] == Kind.PARAMETER
        symbols = np.flatnonzero(is_open & is_known_before_start)
        symbols = symbols[~self.is_structural(symbols)]
        dependent = self.compiled_model.following(symbols, self.held)
        return np.setdiff1d(symbols, join(assignment.targets for assignment in dependent))
