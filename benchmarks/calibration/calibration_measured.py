"""Every method on the measured files, intervals on thinned rows, and the pilot rule on two specimens of one steel.

It needs the measured files that docs/sources.md lists, in ../shared/data.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import doe_rl
from doe_rl import apply_pilot, calibrate

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
STEEL = [DATA / f"metal/epfl_s355j2_cyclic_{number}.csv" for number in (1, 2)]
CASES = {
    "S355J2": ("steel-cyclic", STEEL),
    "Mokra": ("hydration", [DATA / "calorimetry/ctu_mokra_cem1_42.5r_20c.csv"]),
    "Gruyaert": ("hydration", [DATA / "calorimetry/gruyaert_10c_20c_35c_digitised.xlsx"]),
}


def fit(case, method):
    began = time.process_time()
    result = calibrate(*CASES[case], method=method)
    summary = result.summary()
    seconds = time.process_time() - began
    print(f"{case}, {method}: RMSE {result.rmse:.4g} {result.rmse_unit}, {result.calls} calls, {seconds:.2f} s of CPU")
    print(f"  {result.estimate}\n  {result.details}", *result.warnings, sep="\n  ", flush=True)
    return {**summary, "cpu_seconds": seconds}


def published_mokra():
    experiment, record = doe_rl.load_experiment("hydration"), calibrate(*CASES["Mokra"]).task.records[0]
    published = {"B1": 0.78528, "B2": 2.671e-3, "eta": 6.895, "alpha_inf": 0.85, "Ea": 38300}
    heat, _, hydration = experiment.simulate(published, record.inputs).T
    figures = {"final_alpha": hydration[-1], "rmse": np.sqrt(np.mean((heat - record.readings[:, 0]) ** 2))}
    print("Mokra, published parameters:", *(f"{key} {value:.4f}" for key, value in figures.items()))
    return figures


def thinned(noise):
    """The width of Mokrá's interval for eta, from every row, every tenth and every hundredth."""
    experiment = doe_rl.load_experiment("hydration", {"calibration.noise": noise})
    record, widths = calibrate(*CASES["Mokra"]).task.records[0], {}
    for stride in (1, 10, 100):
        result = calibrate(experiment, (record.inputs[::stride], record.readings[::stride]))
        widths[f"{result.rows} rows"] = float(np.ptp(result.estimate.interval()["eta"]))
    print(f"Width of eta's interval, noise taken as {noise}: {widths}")
    return widths


def cross_check(pilot, other):
    """The other specimen's fits, in standard deviations of the prior that the pilot gives."""
    experiment, first = apply_pilot("steel-cyclic", pilot)
    prior, figures = experiment.prior.compiled, {"noise_sd": float(experiment.noise_sd[0]), "rmse": first.rmse}
    for label, use_prior in (("posterior mode", True), ("least squares", False)):
        fitted = calibrate(doe_rl.load_experiment("steel-cyclic", {"calibration.use_prior": use_prior}), other)
        distances = (np.log(fitted.parameters) - prior.centre) / np.linalg.norm(prior.factor, axis=1)
        figures[label] = dict(zip(experiment.parameter_names, distances.round(2).tolist(), strict=True))
    print(f"Pilot {pilot.name}: {figures}")
    return figures


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(print("Skipped: ../shared/data is absent."))
    results = {pilot.name: cross_check(pilot, other) for pilot, other in (STEEL, STEEL[::-1])}
    results["published"] = published_mokra()
    results |= {f"thinned, {noise}": thinned(noise) for noise in ("correlated", "independent")}
    for case in CASES:
        for method in ("relinearised", "ekf"):  # compile before timing
            calibrate(*CASES[case], method=method)
        for method in ("trust-region", "sqp", "grade", "relinearised", "ekf", "mcmc"):
            results[f"{case}, {method}"] = fit(case, method)
    (ROOT / "runs" / "calibration_measured.json").write_text(json.dumps(results, indent=2))
