"""Attributes that are set from outside the model, and what the flat model tells the later stages."""

import pickle

import numpy as np
import pytest
from flatten.support import check, errors, flat, refused

from eqdsl.base.diagnostics import Source
from eqdsl.ir.model import OUTSIDE, Flag
from eqdsl.syntax.parse import parse

TANKS = """
model Tank
  parameter Real T0 = 280;
  Real T(unit = "K", start = T0, fixed = true), level(final start = 1, fixed = true);
equation
  der(T) = 0;
  der(level) = 0;
end Tank;
Tank tank, row[3](each T0 = 290);
"""


@pytest.mark.parametrize(
    "given, expected",
    [
        ({"tank.T.start": 350}, {"tank.T": 350, "row.T": [290, 290, 290]}),
        ({"tank.T.start": "20 degC"}, {"tank.T": 293.15}),
        ({"row[2].T.start": "350"}, {"row.T": [290, 350, 290]}),
        ({"row.T.start": "{1, 2, 3}"}, {"row.T": [1, 2, 3]}),
    ],
)
def test_a_start_value_is_set(given, expected):
    check(TANKS, expected, **given)


def test_attributes_that_decide_the_structure_are_set():
    model = flat(TANKS, **{"row[2].T.fixed": "false", "tank.T.stateSelect": "prefer", "tank.T.displayUnit": "degC"})
    assert model.fixed[model.lookup("row.T")].tolist() == [True, False, True]
    assert model.state_select[model.lookup("tank.T")] == 3
    assert model.variable(model.lookup("tank.T")).display_unit == "degC"


@pytest.mark.parametrize(
    "name, value, words",
    [
        ("tank.T.strat", 1, "did you mean 'start'"),
        ("tank.Temp.start", 1, "no variable 'tank.Temp'"),
        ("row[4].T.start", 1, "check the subscripts"),
        ("tank.level.start", 1, "is final"),
        ("tank.T.start", "3 kg", "cannot set"),
        ("tank.T.fixed", "maybe", "true or false"),
        ("tank.T", 1, "tank.T.start="),
    ],
)
def test_a_wrong_attribute_is_refused(name, value, words):
    assert words in str(errors(TANKS, **{name: value})[0])


def test_a_start_value_knows_how_deep_it_is_set():
    model = flat(TANKS, **{"row[1].T.start": 300})
    depths = {}
    for family in model.attributes["start"]:
        for symbol, origin in zip(family.targets, family.origins, strict=True):
            depths[model.name_of(symbol)] = model.origins[origin].depth
    assert [depths[name] for name in ("row[1].T", "row[2].T", "tank.T")] == [OUTSIDE, 0, 1]


def test_a_relation_knows_its_component():
    netlist = "".join(f"Switch s{i}(at = {i});" for i in range(1, 8))
    model = flat(
        "model Switch parameter Real at = 1; Boolean on = time > at; end Switch;"
        f"model Pair Switch both[2]; end Pair; Pair pair; {netlist} Boolean late = time > 9;"
    )
    names = {model.component_of(symbol) for symbol in np.flatnonzero(model.flagged(Flag.RELATION))}
    assert names == {"", "pair.both[1]", "pair.both[2]", *(f"s{i}" for i in range(1, 8))}


def test_an_objective_to_maximize():
    problem = "optimization M({}) parameter Integer n(free = true) = 2; Real y = if n > 3 then 1 else n; end M;"
    model = flat(problem.format("maximize = y"))
    assert model.design.maximize
    assert model.design.free.tolist() == [model.lookup("n")]
    assert not model.decisions
    refused(problem.format("objective = y, maximize = y"), "both", "maximize")


def test_deep_trees_and_flat_models_pickle():
    total = " + ".join(["time"] * 3000)
    file = pickle.loads(pickle.dumps(parse(Source("M.eqm", f"model M Real y = {total}; end M;"))))
    assert len(file.classes[0].elements[0].modification.value.chain()) == 2999
    assert pickle.loads(pickle.dumps(flat(TANKS))).select()[0] == flat(TANKS).select()[0]
