import numpy as np
import pytest
from flatten.support import flat

import eqdsl
from eqdsl.report.plots import figures
from eqdsl.report.plots.diagram import diagram, lines_between, picture
from eqdsl.report.plots.graph_layout import place

CIRCUIT = """
connector Pin Real v; flow Real i; end Pin;
model R Pin p, n; equation p.v - n.v = p.i; p.i + n.i = 0; end R;
model Supply Pin p, n; equation p.v = 1; n.v = 0; end Supply;
model M
  Supply supply; R load, chain[3], spare if false; Real y = 1;
equation
  connect(supply.p, load.p); connect(load.p, chain[1].p); connect(supply.p, spare.p);
  connect(load.n, supply.n);
  for i in 1:2 loop connect(chain[i].n, chain[i + 1].p); end for;
  if false then connect(chain[3].n, supply.n); end if;
end M;
"""


def test_only_what_is_in_force_is_drawn():
    system = flat(CIRCUIT)
    lines = lines_between(system.parts, system.wires)
    assert [(line.ends, line.ports) for line in lines] == [
        ((0, 3), (".p", "")),
        ((1, 3), (".p", "")),
        ((2, 3), ("[1].p", "")),
        ((1, 0), (".n", ".n")),
        ((2, 2), ("[i].n", "[i + 1].p")),
    ]
    texts = {text.get_text() for text in picture("M", system.parts, lines).axes[0].texts}
    assert {"supply", "Supply", "load", "chain[3]", "[i].n", "[i + 1].p"} <= texts
    assert not {"spare", "y"} & texts


def test_a_ladder_is_laid_out_as_a_ladder():
    rails = [(i, i + 2) for i in range(8)]
    edges = np.array([*rails, *((i, i + 1) for i in range(0, 10, 2))])
    points = place(11, edges)
    assert len(np.unique(points, axis=0)) == 11
    assert (np.abs(points[edges[:, 0]] - points[edges[:, 1]]).sum(axis=1) == 1).all()


@pytest.mark.parametrize("text", [CIRCUIT, "model M Real y = 1; end M;"], ids=["circuit", "no components"])
def test_a_file_is_written(text, tmp_path):
    figures.save(diagram(eqdsl.loads(text).compiler.case().flat), tmp_path / "diagram.svg")
    assert "<svg" in (tmp_path / "diagram.svg").read_text()
