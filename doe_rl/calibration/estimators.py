"""Calibrators as the final estimator of an episode or trial."""

from collections.abc import Callable

from doe_rl.calibration.settings import CalibrationSettings
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError
from doe_rl.tracking.belief import Estimate
from doe_rl.tracking.prior import Prior

# Inputs [T, I], readings [T, O] with NaN where there is none, and the tracker's estimate.
Estimator = Callable[[Floats, Floats, Estimate], Estimate]


def make_estimator(method: str, settings: CalibrationSettings, prior: Prior, noise_sd: Floats) -> Estimator:
    raise UserError(f"estimator: unknown method '{method}'.")
