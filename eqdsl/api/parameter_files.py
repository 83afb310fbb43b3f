"""Parameter values that come from a file, such as the JSON of a fit or an optimum."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from eqdsl.base.diagnostics import EqdslError, Source, Span, listing, suggest, warn
from eqdsl.io.text import read_source

if TYPE_CHECKING:
    from eqdsl.ir.model import FlatModel

T = TypeVar("T")
EXPECTED = 'give the JSON that fit or optimize wrote with -o, or an object such as {"k": 2, "D": "60 mm"}'


@dataclass(frozen=True)
class CarriedValue:
    """A value that was found for another class, perhaps. Unlike a typed one, it may fit nothing in this model."""

    value: Any
    origin: str  # the file, or the kind of result
    span: Span | None = None


def as_parameters(given: Any) -> dict[str, Any]:
    """From a mapping, a path, a fit or an optimum, or a list of those. Later ones win."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str | os.PathLike):
        return _read_file(given)
    if isinstance(given, list | tuple):
        merged: dict[str, Any] = {}
        for item in given:
            is_pair = isinstance(item, tuple) and len(item) == 2
            merged |= dict([item]) if is_pair else as_parameters(item)
        return merged
    if hasattr(given, "free"):
        origin = f"the {type(given).__name__.lower()}"
        return {name: CarriedValue(value, origin) for name, value in given.free.items()}
    if hasattr(given, "items"):
        return dict(given.items())
    remedy = "give a dict of names to values, the path of a JSON file, or a fit or an optimum"
    raise EqdslError(f"a value of type {type(given).__name__} holds no parameters", None, remedy)


def compile_with(
    parameters: Mapping[str, Any], compile: Callable[[dict[str, Any]], T], flat: Callable[[T], FlatModel]
) -> T:
    """Calls `compile` with the values. Carried names that the model lacks are left out, with a warning."""
    carried = {name: value for name, value in parameters.items() if isinstance(value, CarriedValue)}
    values = {**parameters, **{name: item.value for name, item in carried.items()}}
    try:
        return compile(values)
    except EqdslError as error:
        if not carried:
            raise
        try:
            model = flat(compile({name: value for name, value in values.items() if name not in carried}))
        except EqdslError:
            raise error from None
        missing = [name for name in carried if model.find(name) is None]
        if not missing:
            raise
    first = carried[missing[0]]
    message = f"{model.name} has no parameter {listing([repr(name) for name in missing])} from {first.origin}"
    near = suggest(missing[0], (variable.key for variable in model.visible))
    if len(missing) == len(carried):
        raise EqdslError(message, first.span, near or "check that the values were found for this model")
    warn(f"{message}; the other values are used", first.span, near or "if that is intended, delete those entries")
    return compile({name: value for name, value in values.items() if name not in missing})


def _read_file(path: str | os.PathLike[str]) -> dict[str, CarriedValue]:
    source = read_source(path)
    try:
        data = json.loads(source.text, object_pairs_hook=lambda pairs: _without_repeats(source, pairs))
    except json.JSONDecodeError as error:
        raise EqdslError(f"this is not JSON: {error.msg}", Span(source, error.pos, error.pos + 1), EXPECTED) from None
    except RecursionError:
        raise EqdslError("this JSON is nested too deeply", Span(source, 0, 1), EXPECTED) from None
    if not isinstance(data, dict):
        raise EqdslError("the file holds no JSON object", Span(source, 0, 1), EXPECTED)
    start = 0
    if isinstance(data.get("free"), dict):
        data = data["free"]
        start = source.text.find('"free"')
    elif isinstance(data.get("values"), dict):
        remedy = f"to start a run from it, use --initial; for parameters, {EXPECTED}"
        raise EqdslError("the file holds a state of a model, not parameters", _span_of(source, "values"), remedy)
    if not data:
        warn("the file holds no parameter values", Span(source, 0, 1), EXPECTED)
    values = {}
    for name, value in data.items():
        span = _span_of(source, name, start)
        if value is None or isinstance(value, dict):
            remedy = "give a number, a list, or text with a unit, under a full name such as 'pipe.D'"
            raise EqdslError(f"'{name}' has no value that a parameter can take", span, remedy)
        values[name] = CarriedValue(value, f"'{source.path}'", span)
    return values


def _without_repeats(source: Source, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise EqdslError(f"'{name}' stands twice in the file", _span_of(source, name), "keep one of them")
        values[name] = value
    return values


def _span_of(source: Source, key: str, start: int = 0) -> Span:
    quoted = f'"{key}"'
    position = source.text.find(quoted, start)
    if position < 0:
        return Span(source, 0, 1)
    return Span(source, position, position + len(quoted))
