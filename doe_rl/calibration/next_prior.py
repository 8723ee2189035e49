"""What one calibration says about the next specimen: its prior, and the noise to expect."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from doe_rl.calibration.bayesian import posterior_mode
from doe_rl.calibration.linearised import noise_at
from doe_rl.calibration.methods import OPTIMISERS
from doe_rl.calibration.result import Calibration, root_mean_square
from doe_rl.support.arrays import Floats
from doe_rl.tracking.belief import Estimate


def next_prior(calibration: Calibration) -> Estimate:
    """The posterior, widened towards the prior: C = C_posterior + scatter² (C_prior - C_posterior).

    What the data determine keeps `scatter` of the prior's standard deviation, and what they do not keeps all of it.
    """
    task, posterior = calibration.task, calibration.estimate
    if calibration.method in OPTIMISERS and not task.settings.use_prior:
        guess = task.space.clip(task.space.point(calibration.parameters))
        posterior = posterior_mode(replace(task, guess=guess).changed(starts=2)).estimate
    variances, axes = np.linalg.eigh(posterior.factor @ posterior.factor.T)
    variances = np.clip(variances, 1e-12, 1.0)
    widened = variances + task.settings.specimen_scatter**2 * (1.0 - variances)
    return Estimate(task.prior, posterior.centre, axes * np.sqrt(widened))


def next_noise(calibration: Calibration, stated: Floats, readings: int) -> dict[str, Any]:
    """The noise of each measured output in a test of so many `readings`; None where the records do not show it.

    It is the RMSE, raised until that test has no more independent readings than one of these had, and is never
    below the `stated` noise [O].
    """
    task, names = calibration.task, calibration.task.model.output_names
    point, noise = task.space.clip(task.space.point(calibration.parameters)), dict[str, Any]()
    spare = task.unfitted or [np.nan] * len(task.records)
    tables = [np.where(np.isnan(item.readings), x, item.readings) for item, x in zip(task.records, spare, strict=True)]
    for output in np.flatnonzero(np.isfinite(stated)):
        only = np.arange(len(names)) == output
        records = tuple(
            replace(record, readings=np.where(only, table, np.nan))
            for record, table in zip(task.records, tables, strict=True)
            if not np.isnan(table[:, output]).all()
        )
        if not records:
            noise[names[output]] = None
            continue
        kind = "independent" if task.settings.noise == "independent" else "correlated"
        single = replace(task, records=records, noise_root=None).changed(noise=kind, use_prior=False, weighting="rows")
        measured = noise_at(single, point)
        repeats = measured.effective[output] / measured.variance[output]
        density = min(1.0, readings * len(records) / len(single.readings))
        rmse = single.sd[output] * root_mean_square(single.linearise(point)[0])
        noise[names[output]] = float(max(stated[output], rmse * math.sqrt(max(1.0, repeats * density))))
    return noise
