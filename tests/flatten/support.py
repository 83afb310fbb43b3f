"""Short ways to flatten and run the models that these tests spell out."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import eqdsl
from eqdsl.base.diagnostics import EqdslError, EqdslWarning, Source
from eqdsl.compiler.case import Compiler, ModelSource
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.ir.model import BUILT_IN, Kind
from eqdsl.solve.transient.simulate import Settings, simulate
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse


def model(body):
    return body if "model M" in body or "optimization M" in body else f"model M\n{body}\nend M;"


def flat(body, folder=None, path="M.eqm", **overrides):
    """`body` is the inside of a model, or a whole file with a model M. A warning fails the test."""
    program = Program(Loader(folder), parse(Source(path, model(body))), "M")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return flatten(program, overrides)


def solved(body, folder=None, **overrides):
    """A function from a name to its value at time 1."""
    model_source = ModelSource(str(Path(folder or "") / "M.eqm"), model(body), "M", parameters=overrides)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        case = Compiler(model_source).case()
        if (case.flat.kinds[len(BUILT_IN) :] == Kind.PARAMETER).all():
            return lambda name: case.values[case.flat.lookup(name)]
        result = simulate(case, Settings(stop_time=1.0, intervals=1, rtol=1e-10))

    def value(name):
        symbols = case.flat.lookup(name)
        return result.evaluate(symbols.ravel())[:, -1].reshape(symbols.shape)

    return value


def check(body, expected, tolerance=1e-9, **options):
    value = solved(body, **options)
    for name, number in expected.items():
        assert value(name).shape == np.shape(number), name
        np.testing.assert_allclose(value(name), number, rtol=tolerance, atol=tolerance, err_msg=name)


def errors(body, **options):
    with pytest.raises(EqdslError) as caught:
        flat(body, **options)
    return caught.value.diagnostics


def refused(body, words, at, **options):
    """One error, with these words in it, whose place starts with the text `at`."""
    (diagnostic,) = errors(body, **options)
    assert words in str(diagnostic)
    assert diagnostic.span.source.text[diagnostic.span.start :].startswith(at)
    assert diagnostic.remedy


def warned(body, path="M.eqm"):
    with pytest.warns(EqdslWarning) as caught:
        flatten(Program(Loader(None), parse(Source(path, model(body))), "M"), {})
    return "\n".join(str(warning.message) for warning in caught)


def simulated(body, **changed):
    """Runs to time 1 as a user would, with values that are set after the model is loaded. Warnings are let through."""
    return eqdsl.loads(model(body), model="M").simulate(stop_time=1.0, parameters=changed)
