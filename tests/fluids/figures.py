"""Draws the figures of docs/fluids.md. Run `PYTHONPATH=tests python -m fluids.figures`."""

import numpy as np
from fluids import independent
from fluids.states import evaluator
from validation.drawing import panels, save

import eqdsl
from eqdsl.base.bundled import models_folder

CELSIUS = 273.15
CHECK = {"color": "black", "marker": "o", "linestyle": "", "fillstyle": "none", "label": "independent"}
# The optima of the two design problems.
BEST_CYCLE = {"dT_evaporator": 7, "dT_condenser": 5, "superheat": 5, "subcooling": 12.2905}
BEST_FILLING = {"T_supply": 249.303, "p_end": 843.11e5}


def tank():
    figure, (temperatures, pressures) = panels(1, 2)
    result = eqdsl.load(models_folder() / "hydrogen_tank" / "HydrogenTank.eqm").simulate(parameters=BEST_FILLING)
    times = np.linspace(0, 180, 10)
    _, gas = independent.tank(times, **BEST_FILLING)
    for name, label in [("T", "gas"), ("T_liner", "face of the liner"), ("cell[6].T", "inside of the wrap")]:
        temperatures.plot(result.time, result[name] - CELSIUS, label=label)
    temperatures.plot(times, gas - CELSIUS, **CHECK)
    temperatures.axhline(85, color="grey", linestyle=":")
    temperatures.set(xlabel="time [s]", ylabel="temperature [°C]", ylim=(0, 90))
    temperatures.legend(fontsize="small", loc="lower right", ncols=2)
    pressures.plot(result.time, result["dispenser.p"] / 1e5, label="dispenser")
    pressures.plot(result.time, result["p"] / 1e5, label="tank")
    pressures.set(xlabel="time [s]", ylabel="pressure [bar]")
    pressures.legend(fontsize="small")
    return figure


def heat_pump():
    figure, (condenser, sweep) = panels(1, 2)
    model = eqdsl.load(models_folder() / "heat_pump" / "HeatPump.eqm")
    best = model.steady(parameters=BEST_CYCLE)
    shares = np.linspace(0, 1, 200)
    enthalpies = best["condenser.h_out"] + shares * (best["condenser.h_in"] - best["condenser.h_out"])
    temperature = evaluator("Fluids.Propane", ["temperature_ph(p, h)"], {"p": best["condenser.p"], "h": enthalpies[0]})
    propane, _ = temperature([[best["condenser.p"], h] for h in enthalpies])
    condenser.plot(10 * shares, propane - CELSIUS, label="propane")
    condenser.plot([0, 10], [best["T_return"] - CELSIUS, best["T_supply"] - CELSIUS], label="water")
    condenser.set(xlabel="heat passed in the best condenser [kW]", ylabel="temperature [°C]")
    condenser.legend(fontsize="small")
    sources = np.linspace(-20, 20, 9)
    for label, design in [("best for 0 °C", BEST_CYCLE), ("default", {})]:
        cops = [model.steady(parameters={**design, "T_source": T + CELSIUS})["COP"] for T in sources]
        sweep.plot(sources, cops, label=label)
    sweep.plot(sources, [independent.heat_pump(T + CELSIUS)["COP"] for T in sources], **CHECK)
    sweep.set(xlabel="brine [°C]", ylabel="COP")
    sweep.legend(fontsize="small")
    return figure


if __name__ == "__main__":
    print(save(tank(), "tank"), save(heat_pump(), "heat-pump"))
