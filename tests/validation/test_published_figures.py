"""Every tolerance that docs/validation.md states for a published figure."""

import pytest
from validation.published import MISSED, SYSTEMS


@pytest.mark.parametrize("system", SYSTEMS, ids=lambda system: system.__name__)
def test_published_figures_are_within_their_tolerances(system):
    for figure in system():
        if figure.bounds is None:
            assert figure.role == MISSED, figure
        else:
            lowest, highest = figure.bounds
            assert lowest <= figure.ours <= highest, figure
