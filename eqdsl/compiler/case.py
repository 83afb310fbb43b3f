"""A model with values for its parameters. New values reuse a compilation wherever its structure still holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Source
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.flatten.overrides import numbers_for
from eqdsl.io.text import read_source
from eqdsl.ir.families import Family
from eqdsl.ir.model import FlatModel, Kind
from eqdsl.solve.diagnose.undefined import undefined_value_error
from eqdsl.structure.parameters import sort_parameters
from eqdsl.structure.sorting.blt import compute, downstream
from eqdsl.structure.system import analyse
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

if TYPE_CHECKING:
    from eqdsl.backend.compiled import CompiledSystem

MAX_KEPT = 8


@dataclass(frozen=True)
class ModelSource:
    path: str | None = None
    text: str | None = None
    model: str | None = None
    libraries: tuple[str, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)


def _program(model_source: ModelSource) -> Program:
    path = Path(model_source.path) if model_source.path else None
    if path and model_source.text is None and path.is_dir():
        return Program(Loader(path, model_source.libraries), None, model_source.model or path.resolve().name.split()[0])
    loader = Loader(path.parent if path else Path(), model_source.libraries)
    if model_source.text is None and path is None:
        if not model_source.model:
            raise EqdslError("no model was named", None, "give a file, or a class and its library")
        return Program(loader, None, model_source.model)
    source = (
        read_source(path)
        if model_source.text is None and path
        else Source(str(path or "<text>"), model_source.text or "")
    )
    file = parse(source)
    names = [definition.name for definition in file.classes]
    if not names and not model_source.model:
        raise EqdslError(f"{source.path} holds no class", None, "write one, as in 'model Tank ... end Tank;'")
    return Program(loader, file, model_source.model or (path.stem if path and path.stem in names else names[-1]))


class Compiler:
    def __init__(self, model_source: ModelSource, program: Program | None = None) -> None:
        self.model_source, self.program = model_source, program or _program(model_source)
        self.loader = self.program.loader
        self._compiled_models: list[CompiledModel] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.model_source, self.program)

    def case(self, parameters: Mapping[str, Any] | None = None) -> Case:
        given = dict(parameters or {})
        for compiled_model in self._compiled_models:
            if case := compiled_model.reuse(given):
                return case
        compiled_model = CompiledModel(self, given)
        self._compiled_models = [*self._compiled_models[:1], *self._compiled_models[1:][-MAX_KEPT:], compiled_model]
        return compiled_model.case


class CompiledModel:
    """One flat model, and its analyses."""

    def __init__(self, compiler: Compiler, given: Mapping[str, Any]) -> None:
        self.compiler, self.given = compiler, given
        self.flat = flatten(compiler.program, {**compiler.model_source.parameters, **given})
        self.parameters = sort_parameters(self.flat)
        self.is_decisive = self.parameters.behind(self.flat.decisions)
        self.inputs = np.flatnonzero(self.flat.kinds == Kind.INPUT)
        self.analyses: list[CompiledSystem] = []
        self._following: dict[tuple[bytes, bytes], list[Family]] = {}
        self.case = Case(self, self.parameters.evaluate(), np.empty(0, int), given)
        self.refuse_undefined(self.parameters.assignments, self.case.values)

    def reuse(self, given: Mapping[str, Any]) -> Case | None:
        """Nothing if these values need another translation."""
        if not self.given.keys() <= given.keys():
            return None
        symbols, numbers = [], []
        for name, value in given.items():
            if isinstance(value, str) and isinstance(self.given.get(name), str) and self.given[name] == value:
                continue
            found = self.flat.find(name)
            if found is None or not found.size or self.flat.kinds[found.flat[0]] == Kind.DISCRETE:
                return None
            try:
                numbers.append(numbers_for(self.flat.variable(found.flat[0]), name, value, found.shape))
            except EqdslError:
                return None  # it may be an array of another size; if not, flattening finds the same fault
            symbols.append(found)
        case = self.case.changed(join(symbols), join(numbers, float))
        return case and replace(case, parameters=given)

    def following(self, changed: Array, held: Array) -> list[Family]:
        """The steps for the parameters that depend on the changed ones."""
        key, table = (changed.tobytes(), held.tobytes()), self.parameters.symbols
        if key not in self._following:
            self._following[key] = downstream(self.parameters.assignments, table.mask(changed), table.mask(held))
        return self._following[key]

    def refuse_undefined(self, assignments: list[Family], values: Array) -> None:
        targets = join(step.targets for step in assignments)
        if not np.isfinite(values[targets[targets < self.flat.size]]).all():
            declared = [step.take(step.targets < self.flat.size) for step in assignments]
            raise undefined_value_error(
                declared, [], self.parameters.symbols, values.copy(), "a parameter has no finite value"
            ) or (EqdslError("a parameter has no finite value", self.flat.span, "check the values given"))

    def compiled(self, values: Array) -> CompiledSystem:
        from eqdsl.backend.compiled import CompiledSystem

        for compiled in self.analyses:
            if compiled.suits(values):
                return compiled
        self.analyses = [*self.analyses[-MAX_KEPT:], CompiledSystem(analyse(self.parameters, values))]
        return self.analyses[-1]


@dataclass(frozen=True, eq=False)
class Case:
    compiled_model: CompiledModel
    values: Array  # by symbol: the parameters, and the defaults of the inputs
    held: Array  # the symbols set from outside, which no longer follow their definitions
    parameters: Mapping[str, Any]  # as given to `Compiler.case`

    @property
    def compiler(self) -> Compiler:
        return self.compiled_model.compiler

    @property
    def flat(self) -> FlatModel:
        return self.compiled_model.flat

    @cached_property
    def compiled(self) -> CompiledSystem:
        return self.compiled_model.compiled(self.values)

    @property
    def inputs(self) -> Array:
        return self.compiled_model.inputs

    def attribute(self, name: str) -> Array:
        """By symbol; NaN where it is not given."""
        holders = self.compiled_model.parameters.attributes[name]
        return np.where(holders < 0, np.nan, self.values[holders])

    def changed(self, symbols: Array, numbers: Array) -> Case | None:
        """Nothing if the numbers change the model's structure."""
        if not len(symbols):
            return self
        compiled_model, values, held = self.compiled_model, self.values.copy(), np.union1d(self.held, symbols)
        values[symbols] = numbers
        compute(assignments := compiled_model.following(symbols, held), values)
        if compiled_model.is_decisive[symbols].any() and not all(g.evaluate(values).all() for g in self.flat.decisions):
            return None
        compiled_model.refuse_undefined(assignments, values)
        return Case(compiled_model, values, held, self.parameters)

    def with_values(self, symbols: Array, numbers: Array) -> Case:
        symbols = np.asarray(symbols, int).ravel()
        if case := self.changed(symbols, np.asarray(numbers, float).ravel()):
            return case
        symbol = symbols[self.compiled_model.is_decisive[symbols]][0]
        message = f"this value of '{self.flat.name_of(symbol)}' changes the structure of the model"
        raise EqdslError(message, self.flat.variable(symbol).span, "set it as a parameter, and leave it fixed here")

    def is_structural(self, symbols: Array) -> Array:
        """Whether each parameter decides the structure, or is not Real, so that it has no derivative."""
        return np.asarray(self.decides_structure(symbols) | ~self.flat.flagged("Real")[symbols])

    def decides_structure(self, symbols: Array) -> Array:
        """Whether another value of each parameter could need another compilation."""
        compiled_model = self.compiled_model
        decisive = compiled_model.is_decisive | compiled_model.parameters.behind(self.compiled.system.conditions)
        return np.asarray(decisive[symbols])

    def tunable(self) -> Array:
        """The parameters that can change without a new compilation, and do not follow from others that can."""
        flat = self.flat
        is_open = flat.flagged("parameter") & ~flat.flagged("final") & ~flat.flagged("hidden")
        symbols = np.flatnonzero(is_open & (self.compiled_model.parameters.symbols.kind[: flat.size] == Kind.PARAMETER))
        symbols = symbols[~self.is_structural(symbols)]
        return np.setdiff1d(symbols, join(step.targets for step in self.compiled_model.following(symbols, self.held)))
