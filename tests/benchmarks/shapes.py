"""Models that defeat templates. Each gives its text, and a variable's name and value at 100 s."""

from pathlib import Path

import by_hand
import numpy as np

ROD = Path(__file__).parents[1] / "cases" / "language" / "Rod.eqm"


def _rod_with(declarations, equations):
    parts = ROD.read_text().partition("model Rod")[0]
    return "\n".join([parts, "model M", "FixedTemperature hot;", *declarations, "equation", *equations, "end M;"])


def _uneven_rod(n):
    capacities, conductances = np.random.default_rng(0).uniform(0.5, 2, (2, n))
    # Heat gets nowhere near cell 300, so a short rod is as good a reference.
    reference = by_hand.simulator(by_hand.rod(300, capacities[:300], conductances[:300]), 1e-12)()
    return capacities.tolist(), conductances.tolist(), reference[4]


def separate(n):
    """separately declared components"""
    capacities, conductances, expected = _uneven_rod(n // 2)
    declarations = []
    equations = []
    port = "hot.port"
    for i, (C, G) in enumerate(zip(capacities, conductances, strict=True), 1):
        declarations += [f"Capacitor cap{i}(C = {C});", f"Conductor con{i}(G = {G});"]
        equations += [f"connect({port}, con{i}.a);", f"connect(con{i}.b, cap{i}.port);"]
        port = f"cap{i}.port"
    return _rod_with(declarations, equations), "cap5.T", expected


def uneven(n):
    """array elements, each with its own parameter"""
    m = n // 2
    capacities, conductances, expected = _uneven_rod(m)
    C, G = (", ".join(map(str, numbers)) for numbers in (capacities, conductances))
    declarations = [f"Capacitor cap[{m}](C = {{{C}}});", f"Conductor con[{m}](G = {{{G}}});"]
    equations = [
        "connect(hot.port, con[1].a);",
        f"for i in 1:{m} loop connect(con[i].b, cap[i].port); end for;",
        f"for i in 2:{m} loop connect(cap[i - 1].port, con[i].a); end for;",
    ]
    return _rod_with(declarations, equations), "cap[5].T", expected


def inertias(n):
    """rigidly coupled inertias"""
    text = f"""
    connector Flange
      Real phi;
      flow Real tau;
    end Flange;
    model Inertia
      parameter Real J;
      Flange a, b;
      Real phi, w;
    equation
      a.phi = phi;
      b.phi = phi;
      w = der(phi);
      J*der(w) = a.tau + b.tau;
    end Inertia;
    model Spring
      parameter Real c;
      Flange a;
    equation
      a.tau = c*a.phi;
    end Spring;
    model M
      parameter Integer N = {n};
      Spring spring(c = (3*N + 1)/200);
      Inertia body[N](J = {{1 + i/N for i in 1:N}});
    initial equation
      body[1].phi = 1;
      body[1].w = 0;
    equation
      connect(spring.a, body[1].a);
      for i in 2:N loop
        connect(body[i - 1].b, body[i].a);
      end for;
    end M;"""
    return text, f"body[{n}].phi", np.cos(10)


def loop(n):
    """unknowns in one nonlinear loop"""
    text = f"""
    model M "Its sources are made so that v[i] = x*s[i], and so x = exp(-time/100)"
      parameter Integer N = {n};
      parameter Real s[N] = {{2 + sin(i) for i in 1:N}};
      Real x(start = 1, fixed = true);
      Real v[N];
    equation
      der(x) = -v[5]/s[5]/100;
      v[1] = x*s[1];
      v[N] = x*s[N];
      for i in 2:N - 1 loop
        2*v[i] - v[i - 1] - v[i + 1] + v[i]^3 = x*(2*s[i] - s[i - 1] - s[i + 1]) + (x*s[i])^3;
      end for;
    end M;"""
    return text, "x", np.exp(-1)


def network(n):
    """equations of a resistor network without states"""
    text = f"""
    model M "An endless ladder of equal resistors divides the voltage by the golden ratio squared at each rung"
      parameter Integer N = {n // 3};
      parameter Real R = 2;
      Real v[N], along[N], across[N];
    equation
      R*along = cat(1, {{1 + time}}, v[1:N - 1]) - v;
      R*across = v;
      along = across + cat(1, along[2:N], {{0}});
    end M;"""
    return text, "v[2]", 101 / ((1 + np.sqrt(5)) / 2) ** 4


def mesh(n):
    """nodes of a square mesh without states"""
    cells = round(n**0.5)
    text = f"""
    model M "The source has the shape of the first mode of a plate whose edges are held at zero"
      parameter Integer N = {cells};
      parameter Real wave[N] = {{sin(a*acos(-1)/(N + 1)) for a in 1:N}};
      Real T[N, N];
    equation
      for a in 1:N, b in 1:N loop
        time*wave[a]*wave[b] = 4*T[a, b] - (if a > 1 then T[a - 1, b] else 0) - (if a < N then T[a + 1, b] else 0)
          - (if b > 1 then T[a, b - 1] else 0) - (if b < N then T[a, b + 1] else 0);
      end for;
    end M;"""
    angle = np.pi / (cells + 1)
    return text, "T[10,10]", 100 * np.sin(10 * angle) ** 2 / (4 - 4 * np.cos(angle))


SIZES = {separate: 2_000, uneven: 10_000, inertias: 1_000, loop: 2_000, network: 15_000, mesh: 2_500}
