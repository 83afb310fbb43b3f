"""The figures of the physics pages in docs/. Lines are ours; markers are published."""

import numpy as np
from validation import membrane, published
from validation.drawing import panels
from validation.published import ATM, FOAMS, TABLE_4_4, dryer_run, hydride_run, pcm_run, table_row, thesis_model
from validation.systems import CELSIUS, drive_cycle_run, load, optimize, simulate, steady

PUBLISHED = {"color": "black", "marker": "o", "linestyle": "", "fillstyle": "none", "zorder": 3}


def humidifier_table():
    figure, axes = panels(1, 3)
    places = np.arange(len(FOAMS))
    for ax, column, label in zip(axes, (0, 1, 3), ("heat [W]", "water [g/s]", "air out [K]"), strict=True):
        for published_h, marker, name in [
            (True, "x", "ours, published h"),
            (False, "+", "ours, correlations"),
        ]:
            results = [steady(thesis_model(foam, published_h=published_h)) for foam in FOAMS]
            ax.plot(places, [table_row(r)[column] for r in results], marker, markersize=8, label=name)
        ax.plot(places, [row[column] for row in TABLE_4_4.values()], label="Table 4.4", **PUBLISHED)
        ax.set(xticks=places, xticklabels=list(FOAMS), xlabel="sides with foam", ylabel=label)
    axes[0].legend()
    return figure


def plate():
    figure, (coefficient, duty, outlets) = panels(1, 3)
    flows = np.linspace(4, 23, 20)
    inlets = {"T_hot_in": 53 + CELSIUS, "T_cold_in": 15.17 + CELSIUS, "V_cold": 25.08 / 3600}
    results = [steady(load("PlateHeatExchanger"), V_hot=flow / 3600, **inlets) for flow in flows]
    coefficient.plot(flows, [result["U"] for result in results], label="U")
    duty.plot(flows, [result["Q"] / 1e3 for result in results])
    for name in ("T_hot_out", "T_cold_out"):
        outlets.plot(flows, [result[name] - CELSIUS for result in results], label=name)

    runs = [run for run, _ in published.plate_runs()]
    for part, fill, label in [(runs[:2], "full", "measured, fitted"), (runs[2:], "none", "measured, predicted")]:
        style = PUBLISHED | {"fillstyle": fill}
        measured_flows = [run["V_hot"] for run in part]
        coefficient.plot(measured_flows, [run["U"] for run in part], label=label, **style)
        for ax, name in [(duty, "Q"), (outlets, "T_hot_out"), (outlets, "T_cold_out")]:
            ax.plot(measured_flows, [run[name] for run in part], **style)

    for ax, label in [(coefficient, "U [W/(m2.K)]"), (duty, "duty [kW]"), (outlets, "outlets [degC]")]:
        ax.set(xlabel="hot flow [m3/h]", ylabel=label)
    coefficient.legend()
    outlets.legend()
    return figure


def hydride():
    figure, (uptake, heat, pitch) = panels(1, 3)
    for atm in (7, 10, 15, 20):
        result = hydride_run(p_supply=atm * ATM)
        uptake.plot(result.time, result["x_mean"], label=f"{atm} atm")
        heat.plot(result.time, result["T_max"])
    ratios = [0.1, 0.14, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1]
    pitch.plot(ratios, [published.at(hydride_run(pitch_ratio=r), "uptake", 600) for r in ratios])
    best = optimize(load("BestFinPitch"))
    pitch.plot(best.free["pitch_ratio"], -best.objective, "*", markersize=10, label="BestFinPitch")
    uptake.set(xlabel="time [s]", ylabel="mean H/M")
    heat.set(xlabel="time [s]", ylabel="hottest powder [K]")
    pitch.set(xlabel="fin pitch / bed depth", ylabel="uptake in 600 s")
    uptake.legend()
    pitch.legend()
    return figure


def pcm():
    figure, (history, speed, radius) = panels(1, 3)
    result = pcm_run()
    for name, label in [
        ("cell[8,1].T", "front corner"),
        ("cell[6,3].T", "edge of the core"),
        ("cell[1,7].T", "centre"),
    ]:
        history.plot(result.time, result[name], label=label)
    velocities = [1, 1.4, 2, 3, 5, 7, 10]
    speed.plot(velocities, [pcm_run(v_gas=v)["t_melted"][-1] for v in velocities], label="ours")
    speed.plot(list(published.MELTING), list(published.MELTING.values()), label="published", **PUBLISHED)
    radii = np.linspace(7e-3, 20e-3, 14)
    radius.plot(1e3 * radii, [simulate(load("PcmModule", nr=2), 300, R=r)["charge_rate"][-1] / 1e6 for r in radii])
    best = optimize(load("BestRadius"))
    radius.plot(1e3 * best.free["R"], -best.objective / 1e6, "*", markersize=10, label="BestRadius")
    history.set(xlabel="time [s]", ylabel="temperature [K]")
    speed.set(xlabel="gas velocity [m/s]", ylabel="melted after [s]")
    radius.set(xlabel="outer radius [mm]", ylabel="charge rate [MW/m3]")
    for ax in (history, speed, radius):
        ax.legend()
    return figure


def dryer():
    figure, axes = panels(1, 2)
    for ax, result, stop in zip(axes, (dryer_run(), dryer_run(hold="Hold.timed")), (8000, 3000), strict=True):
        ax.plot(result.time, result["T_wall"] - CELSIUS, label="mean wall")
        ax.plot(result.time, result["T_top"] - CELSIUS, label="top of the bed")
        ax.set(xlabel="time [s]", ylabel="temperature [degC]", xlim=(0, stop))
    axes[0].plot([701, 2201], [360, 187.1], label="measured", **PUBLISHED)
    axes[1].plot([701, 2201], [372.1] * 2, "k--", label="published mean")
    for ax, title in zip(axes, ("thermostat hold", "timed hold"), strict=True):
        ax.set_title(title)
    axes[0].legend()
    axes[1].legend(handles=axes[1].lines[-1:], loc="lower center")
    return figure


def humidifier_profiles():
    figure, (heat, humidity, water) = panels(1, 3)
    result = steady(load("CounterflowHumidifier", foam_shell=False))
    cells = 20

    def along(side, name):
        return np.array([result[f"module.{side}[{i}].{name}"] for i in range(1, cells + 1)])

    outlets = np.arange(1, cells + 1) / cells
    middles = outlets - 0.5 / cells
    for side, label, places in [("tube", "dry air", outlets), ("shell", "exhaust", 1 - outlets)]:
        heat.plot(places, along(side, "T"), ".-", label=label)
        humidity.plot(places, 100 * along(side, "RH"), ".-")
    water.plot(middles, 1e3 * cells * along("tube", "surface.m"), ".-", label="through the membrane")
    water.plot(1 - middles, 1e3 * cells * along("shell", "m_condensate"), ".-", label="condensing in the exhaust")
    for ax, label in [(heat, "temperature [K]"), (humidity, "RH [%]"), (water, "water [g/s per unit x/L]")]:
        ax.set(xlabel="x/L along the dry air", ylabel=label)
    heat.legend()
    water.legend()
    return figure


def humidifier_front():
    figure, (front, sizes, foam) = panels(1, 3)
    limits = [250, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000, 8000]
    optima = [optimize(load("TransferFront"), dp_allowed=limit) for limit in limits]
    front.plot(limits, [-1e3 * best.objective for best in optima], ".-", label="TransferFront")
    start = steady(load("FoamHumidifier"))
    front.plot(start["dp_tube"] + start["dp_shell"], 1e3 * start["m_transfer"], label="published design", **PUBLISHED)
    for name in ("L", "D_shell"):
        sizes.plot(limits, [1e3 * best.free[name] for best in optima], ".-", label=name)
    foam.plot(limits, [best.free["porosity"] for best in optima], ".-")
    foam.set_ylim(0.85, 0.98)
    for ax, label in [(front, "water [g/s]"), (sizes, "size [mm]"), (foam, "porosity")]:
        ax.set(xlabel="allowed loss, both sides [Pa]", ylabel=label)
    front.legend()
    sizes.legend()
    return figure


def cathode_loop():
    figure, (oxygen, humidity, water) = panels(1, 3)
    step = simulate(load("CathodeLoop"), 300, intervals=1200)
    oxygen.plot(step.time, step["oxygen_excess"])
    humidity.plot(step.time, 100 * step["RH_cathode_in"])
    water.plot(step.time, 1e3 * step["m_transfer"], label="returned to the inlet")
    water.plot(step.time, 1e3 * step["m_condensate"], label="drained")
    labels = ["oxygen supplied / consumed", "inlet RH at stack temperature [%]", "water [g/s]"]
    for ax, label in zip((oxygen, humidity, water), labels, strict=True):
        ax.set(xlabel="time [s]", ylabel=label, xlim=(30, 150))
    water.legend()
    return figure


def membrane_rig():
    figure, (parity, *trends) = panels(2, 2, height=3.4)
    rig = load("MembraneRig")
    conditions = {
        4: ("humidity", "RH of the wet inlet"),
        5: ("temperature", "temperature [K]"),
        6: ("pressure", "pressure [bar]"),
    }
    for ax, (number, (condition, label)) in zip(trends, conditions.items(), strict=True):
        points = [point for point in membrane.points() if point.figure == number]
        ours = [membrane.predicted(rig, point) for point in points]
        (markers,) = parity.plot([point.permeance for point in points], ours, ".", label=f"{condition} series")

        at_one_flow = [point for point in points if point.flow == 15]
        x = [getattr(point, condition) for point in at_one_flow]
        ax.plot(x, [membrane.predicted(rig, point) for point in at_one_flow], color=markers.get_color(), label="ours")
        measured = [point.permeance for point in at_one_flow]
        ax.errorbar(x, measured, [point.error_bar for point in at_one_flow], label="measured", **PUBLISHED)
        ax.set(xlabel=label, ylabel="permeance at 15 l/min [GPU]", ylim=(0, 14000))
        ax.legend(loc="lower right")

    line = np.array([3000, 13500])
    parity.plot(line, line, color="black", linewidth=0.8)
    parity.fill_between(line, 0.85 * line, 1.15 * line, color="black", alpha=0.07, label="within 15 %")
    parity.set(xlabel="measured [GPU]", ylabel="ours [GPU]", xlim=line, ylim=line)
    parity.legend(fontsize="small", loc="upper left")
    return figure


def drive_cycle():
    figure, axes = panels(2, 3, height=2.6)
    run = drive_cycle_run()
    curves = [
        ("I", 1, "current [A]"),
        ("P_net", 1e-3, "net power [kW]"),
        ("RH_cathode", 100, "cathode inlet RH [%]"),
        ("oxygen_ratio", 1, "oxygen supplied / consumed"),
        ("p_back", 1e-3, "back pressure [kPa]"),
        ("compressor.P", 1, "compressor [W]"),
    ]
    for ax, (name, factor, label) in zip(axes, curves, strict=True):
        ax.plot(run.time, factor * run[name])
        ax.set(xlabel="time [s]", ylabel=label)
    return figure


PLOTS = [
    membrane_rig,
    humidifier_table,
    plate,
    hydride,
    pcm,
    dryer,
    humidifier_profiles,
    humidifier_front,
    cathode_loop,
    drive_cycle,
]
