"""The Standard Library's table functions, called through a small stand-in that has its names.

tests/benchmarks/modelica_library.py runs the library's own tests.
"""

import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator

import eqdsl

STAND_IN = """package Modelica package Blocks
  package Types
    type Smoothness = enumeration(LinearSegments, ContinuousDerivative, ConstantSegments);
    type Extrapolation = enumeration(HoldLastPoint, LastTwoPoints, Periodic, NoExtrapolation);
    type TimeEvents = enumeration(Always, AtDiscontinuities, NoTimeEvents);
    class ExternalCombiTimeTable
      extends ExternalObject;
      function constructor
        input String tableName = "NoName", fileName = "NoName";
        input Real table[:, :];
        input Integer columns[:] = {2};
        input Real startTime = 0, shiftTime = 0;
        input Smoothness smoothness = Smoothness.LinearSegments;
        input Extrapolation extrapolation = Extrapolation.LastTwoPoints;
        input TimeEvents timeEvents = TimeEvents.Always;
        output ExternalCombiTimeTable made;
      external "C";
      end constructor;
    end ExternalCombiTimeTable;
  end Types;
  package Tables package Internal
    function getNextTimeEvent
      input Types.ExternalCombiTimeTable tableID; input Real timeIn; output Real next;
    external "C";
    end getNextTimeEvent;
    function getTimeTableValue
      input Types.ExternalCombiTimeTable tableID; input Integer icol; input Real timeIn, nextTimeEvent; output Real y;
    external "C";
    end getTimeTableValue;
  end Internal; end Tables;
end Blocks; end Modelica;"""

SOURCE = """model Source
  import Modelica.Blocks.Types.*;
  import Modelica.Blocks.Tables.Internal;
  parameter ExternalCombiTimeTable id = ExternalCombiTimeTable({arguments});
  discrete Real next(start = 0, fixed = true);
  Real y = Internal.getTimeTableValue(id, 1, time, next);
  Real area(start = 0, fixed = true);
equation
  der(area) = y;
  when {{time >= pre(next), initial()}} then
    next = Internal.getNextTimeEvent(id, time);
  end when;
end Source;"""
SAWTOOTH = "table = [0, 0; 0.5, 1; 1, 2; 1, 5; 2, 5]"  # its area is 6


def simulate(arguments, **options):
    return eqdsl.loads(STAND_IN + SOURCE.format(arguments=arguments)).simulate(**options)


@pytest.mark.parametrize(
    ("options", "area"),
    [
        ("extrapolation = Extrapolation.Periodic", 12.25),
        ("extrapolation = Extrapolation.Periodic, timeEvents = TimeEvents.AtDiscontinuities", 12.25),
        ("extrapolation = Extrapolation.Periodic, timeEvents = TimeEvents.NoTimeEvents", 12.25),
        ("extrapolation = Extrapolation.HoldLastPoint, shiftTime = 1", 13.5),
        ("startTime = 0.5, shiftTime = 1", 13.25),
        ("smoothness = Smoothness.ConstantSegments, extrapolation = Extrapolation.Periodic", 11),
    ],
)
def test_areas_under_a_table_with_a_jump(options, area):
    result = simulate(f"{SAWTOOTH}, {options}", stop_time=4.5, rtol=1e-8)
    assert result["area"][-1] == pytest.approx(area, rel=1e-5)


def test_a_jump_is_an_event_with_both_values():
    result = simulate(f"{SAWTOOTH}, timeEvents = TimeEvents.AtDiscontinuities", stop_time=1.5, intervals=1)
    assert result["y"][np.isclose(result.time, 1)] == pytest.approx([2, 5])


def test_akima():
    arguments = "table = [0, 1; 1, 3; 2.5, 2; 3, 7; 5, 6; 6, 6.5], smoothness = Smoothness.ContinuousDerivative"
    result = simulate(arguments, stop_time=6)
    assert result["y"] == pytest.approx(Akima1DInterpolator([0, 1, 2.5, 3, 5, 6], [1, 3, 2, 7, 6, 6.5])(result.time))


def test_a_table_that_may_not_extrapolate_ends_the_run():
    with pytest.raises(eqdsl.EqdslError, match="may not extrapolate"):
        simulate(f"{SAWTOOTH}, extrapolation = Extrapolation.NoExtrapolation", stop_time=3)
