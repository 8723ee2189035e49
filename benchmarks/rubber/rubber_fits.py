"""Each law on Treloar's three modes; and each viscous form on VHB 4910, with the tests that it has not seen.

It needs the public measured files that docs/results/rubber.md names.

Run: python benchmarks/rubber/rubber_fits.py TRELOAR.xlsx VHB_FOLDER
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import doe_rl
from doe_rl.models.rubber.laws import LAWS


def timed_fit(name: str, settings: dict[str, Any], files: list[Path]) -> tuple[doe_rl.Calibration, float]:
    """The CPU seconds include the reading."""
    experiment = doe_rl.load_experiment(name, settings)
    start = time.process_time()
    fit = doe_rl.calibrate(experiment, files)
    fit.summary()  # works out the intervals
    return fit, time.process_time() - start


def pooled_error(fit: doe_rl.Calibration, files: list[Path]) -> float:
    bands = [fit.predict(file) for file in files]
    return float(np.sqrt(np.average([band.rmse**2 for band in bands], weights=[len(band.mean) for band in bands])))


def treloar(path: Path) -> None:
    settings: dict[str, Any] = {"data.columns.stress": "1:Pa"}
    timed_fit("rubber", settings, [path])  # compiles
    for law in LAWS:
        fit, seconds = timed_fit("rubber", settings | {"model.law": law}, [path])
        unstable = any(warning.kind == "unstable" for warning in fit.warnings)
        print(f"{law:14} RMSE {fit.rmse:.4f} MPa, {seconds:.2f} s{', unstable' * unstable}")


def vhb(folder: Path) -> None:
    loops, relaxations = sorted(folder.glob("0d0[15]_*.xlsx")), sorted(folder.glob("relaxation_*.xlsx"))
    slow, fast = loops[:4], loops[4:]
    timed_fit("rubber-viscous", {"data.columns.stress": "3:kPa"}, fast)  # compiles
    for form, terms in (("abaqus", 1), ("abaqus", 2), ("abaqus", 3), ("abaqus", 4), ("nominal", 3)):
        settings = {"data.columns.stress": "3:kPa", "model.form": form, "model.terms": terms}
        fit, seconds = timed_fit("rubber-viscous", settings, loops)
        bands = [fit.predict(file) for file in relaxations]
        told = " and ".join(f"{1e3 * band.rmse:.2f} kPa ({band.coverage:.0%} in the band)" for band in bands)
        print(f"{form}, {terms} terms: RMSE {1e3 * fit.rmse:.3f} kPa, {seconds:.2f} s; relaxations {told}")
        if terms == 3:
            pairs = ((slow, fast), (fast, slow))
            errors = [
                1e3 * pooled_error(timed_fit("rubber-viscous", settings, seen)[0], other) for seen, other in pairs
            ]
            print(f"    0.05 /s from 0.01 /s: {errors[0]:.2f} kPa; 0.01 /s from 0.05 /s: {errors[1]:.2f} kPa")


if __name__ == "__main__":
    treloar(Path(sys.argv[1]))
    vhb(Path(sys.argv[2]))
