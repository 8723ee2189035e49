"""CPU time of a calibration against lmfit driving the same model in plain Python and SciPy, to the same optimum.

Both get the rows in memory, the same bounds and log parameters. lmfit is asked for the best values and their RMSE.
doe-rl is timed for those, and again for the "whole" result, with its intervals, warnings and derived quantities.

It needs the measured files that docs/sources.md lists, in ../shared/data.
"""

import json
import math
import sys
import time
from pathlib import Path

import lmfit
import numpy as np
from scipy.integrate import odeint
from threadpoolctl import threadpool_limits

import doe_rl
from doe_rl import calibrate
from doe_rl.calibration.methods.multistart import draw_start

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
CASES = {
    "S355J2": ("steel-cyclic", ["metal/epfl_s355j2_cyclic_1.csv", "metal/epfl_s355j2_cyclic_2.csv"]),
    "Mokra": ("hydration", ["calorimetry/ctu_mokra_cem1_42.5r_20c.csv"]),
    "Gruyaert": ("hydration", ["calorimetry/gruyaert_10c_20c_35c_digitised.xlsx"]),
}


def chaboche(values, inputs):
    young, initial, saturation, rate, c1, gamma1, c2, gamma2 = values
    plastic = total = x1 = x2 = 0.0
    stresses = []
    for strain in inputs[:, 0].tolist():
        trial = young * (strain - plastic)
        if abs(trial - x1 - x2) > initial + saturation * (1 - math.exp(-rate * total)):
            sign, flow = math.copysign(1.0, trial - x1 - x2), 0.0
            for _ in range(50):
                left = saturation * math.exp(-rate * (total + flow))
                gap1 = (c1 / gamma1 - sign * x1) * math.exp(-gamma1 * flow)
                gap2 = (c2 / gamma2 - sign * x2) * math.exp(-gamma2 * flow)
                back = c1 / gamma1 - gap1 + c2 / gamma2 - gap2
                excess = sign * trial - young * flow - back - (initial + saturation - left)
                if abs(excess) < 1e-9:
                    break
                flow += excess / (young + rate * left + gamma1 * gap1 + gamma2 * gap2)
            x1, x2 = sign * (c1 / gamma1 - gap1), sign * (c2 / gamma2 - gap2)
            plastic, total = plastic + sign * flow, total + flow
        stresses.append(young * (strain - plastic))
    return np.array(stresses)[:, None]


def hydration(values, inputs):
    b1, b2, eta, limit, energy, potential, _ = values
    speed = b1 * math.exp(energy / 8.314 * (1 / 298.15 - 1 / (273.15 + inputs[0, 1])))

    def rate(state, _):
        alpha = float(state[0])
        return speed * (b2 / limit + alpha) * (limit - alpha) * math.exp(-eta * alpha / limit)

    alpha = odeint(rate, [0.0], np.append(0.0, inputs[:, 0]), rtol=1e-8, atol=1e-11)[1:, 0]
    flow = potential / 3.6 * speed * (b2 / limit + alpha) * (limit - alpha) * np.exp(-eta * alpha / limit)
    return np.column_stack([potential * alpha, flow, alpha])


def lmfit_rmse(task, start):
    model, space = {"chaboche": chaboche, "hydration": hydration}[task.model.name], task.space
    parameters = lmfit.Parameters()
    for name, value, low, high in zip(task.prior.names, start, space.low, space.high, strict=True):
        parameters.add(name, value, min=low, max=high)

    def residuals(current):
        values = space.parameters(np.array(list(current.valuesdict().values()))).tolist()
        return task.readings - task.gather([model(values, record.inputs) for record in task.records])

    # The difference step is matched to the integrator's tolerance; MINPACK's default one stalls on its noise.
    found = lmfit.minimize(residuals, parameters, epsfcn=1e-10, calc_covar=False)
    return math.sqrt(np.mean(found.residual**2))


def our_rmse(experiment, tests, whole):
    fit = calibrate(experiment, tests)
    assert fit.estimate.mean
    if whole:
        assert fit.estimate.interval() and fit.derived and fit.warnings is not None
    return fit.rmse


def timed(function, *arguments, repeats=1):
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - began)
    return result, float(np.median(seconds))


def compare(name, files):
    experiment = doe_rl.load_experiment(name)
    task = calibrate(experiment, [DATA / file for file in files]).task
    tests = [(record.inputs, record.readings) for record in task.records]
    figures = {}
    for count in (task.settings.starts, 1):
        chosen = experiment.with_settings({"calibration.starts": count})
        starts = [np.zeros(len(task.prior)), *(draw_start(task, np.random.default_rng(n)) for n in range(1, count))]
        theirs, their_seconds = timed(lambda points: min(lmfit_rmse(task, x) for x in points), starts, repeats=3)
        for label, whole in ("values", False), ("whole", True):
            ours, seconds = timed(our_rmse, chosen, tests, whole, repeats=5)
            figures[f"{count} starts, {label}"] = {
                "rmse": ours,
                "lmfit_rmse": theirs,
                "cpu_seconds": seconds,
                "lmfit_cpu_seconds": their_seconds,
                "ratio": their_seconds / seconds,
            }
    return figures


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(print("Skipped: ../shared/data is absent."))
    threadpool_limits(1)  # for both sides: idle BLAS threads spin, which would count as processor time
    results = {case: compare(*arguments) for case, arguments in CASES.items()}
    for case, rows in results.items():
        for starts, row in rows.items():
            print(f"{case:9} {starts}:", ", ".join(f"{key} {value:.5g}" for key, value in row.items()))
    (ROOT / "runs" / "calibration_speed.json").write_text(json.dumps(results, indent=2))
