"""From a search for minima to a result, by way of the unknowns that the data cannot determine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from doe_rl.calibration.conclusions import diagnostics
from doe_rl.calibration.conclusions.fit import Fit
from doe_rl.calibration.conclusions.linearised import describe_noise, linearised_factor, tempered
from doe_rl.calibration.conclusions.profile_likelihood import Landscape
from doe_rl.calibration.fitted.task import Task
from doe_rl.calibration.methods.descent import Minimum, expand, placed, sqp, trust_region
from doe_rl.calibration.methods.multistart import contenders, search, sketch
from doe_rl.inference.posterior import posterior_at
from doe_rl.support.arrays import Flags, Floats
from doe_rl.support.notices import Notice

Search = Callable[[Task], list[Minimum]]  # minima, best first

_UNSEEN = 3.0  # an unknown is not determined if the data's standard deviation is this many of the prior's
_HARMLESS = 2e-3  # rise of the squared error that holding an unknown may cause
_FAR = 4.0  # prior standard deviations
_REFITTED = 4  # rival minima


def fit_trust_region(task: Task) -> Fit:
    return fit_with(task, partial(search, descend=trust_region))


def fit_sqp(task: Task) -> Fit:
    return fit_with(task, partial(search, descend=sqp))


def fit_with(task: Task, find: Search) -> Fit:
    if task.settings.use_prior and not task.noise_is_given:
        # How far the data outweigh the prior depends on their noise, which only a fit to them alone shows.
        plain, minima = _settle(task.changed(use_prior=False), find)
        task = tempered(plain, minima[0].point).changed(use_prior=True)
        task.calls = plain.calls
    task, minima = _settle(task, find)
    held = np.zeros(len(task.prior), dtype=bool)
    if not task.settings.use_prior:
        best, held = _hold_undetermined(task, minima[0])
        if held.any():
            starts = [task.space.clip(np.zeros(len(held))), *(other.point for other in minima[1 : 1 + _REFITTED])]
            starts = [np.where(held, best.point, start) for start in starts]
            if (rough := sketch(task)) is not task:
                starts = [trust_region(rough, start, held).point for start in starts]
                task.calls += rough.calls
            minima = contenders(task, [best, *(trust_region(task, start, held) for start in starts)])
        minima = [*minima, *_plausible_rivals(task, minima[0])]
    task = placed(task, minima[0])
    return Fit.pending(task, task.space, minima[0].point, partial(conclude, minima=minima, held=held))


def _plausible_rivals(task: Task, best: Minimum) -> list[Minimum]:
    """A term that bends to the noise can draw every search far from the prior, past values that fit about as well."""
    if task.own.any() or np.abs(best.point).max() < _FAR:
        return []
    restrained = tempered(task, best.point).changed(use_prior=True)
    before, mode = restrained.calls, trust_region(restrained, task.space.clip(np.zeros(len(best.point))))
    task.calls += restrained.calls - before
    return [Minimum(mode.point, expand(task, mode.point)[0])] if mode.cost < math.inf else []


def conclude(task: Task, minima: Sequence[Minimum], held: Flags) -> Fit:
    """The intervals and the warnings at the first of `minima`. `held` unknowns keep their prior's uncertainty."""
    best, with_prior = minima[0], task.settings.use_prior
    factor, noise = linearised_factor(task, best.point, held)
    described = describe_noise(task, noise)
    independent = sum(item["independent_readings"] for item in described.values()) or len(task.readings)
    unit = (task.cost_scale(best.cost) + task.least_loss) / (independent * task.spare_share)
    unit = 1.0 if task.noise_is_given or with_prior else unit
    landscape = Landscape(task, best, factor, held, unit)
    rivals, contested, notes = landscape.rivals(minima[1:])
    local = posterior_at(task.space, best.point, factor).widened(landscape.valleys())
    estimate, names = local.widened(rivals), tuple(np.array(task.prior.names)[held].tolist())
    result = Fit(task, estimate, task.calls, notes=tuple(notes), details={"noise": described}, held=names)
    warnings = [
        *diagnostics.misfit(task, result.errors),
        *diagnostics.undetermined(estimate, held, with_prior=with_prior),
        *diagnostics.extremes(local, with_prior=with_prior),
        *contested,
    ]
    if not best.converged:
        warnings.append(Notice("unconverged", "The search stopped before it converged. Try more calibration.starts."))
    return replace(result, warnings=tuple(warnings))


def conclude_at(task: Task, point: Floats) -> Fit:
    """As if a search had ended at `point`."""
    minimum = Minimum(point, expand(task, point)[0], shifts=task.shifts)
    return conclude(task, [minimum], np.zeros(len(point), dtype=bool))


def _settle(task: Task, find: Search) -> tuple[Task, list[Minimum]]:
    """Search, and finish what the search may have left: each specimen's own unknowns, and the noise's size."""
    minima = find(task)
    if task.own.any() and minima[0].shifts is None:
        minima = contenders(task, [trust_region(task, minimum.point) for minimum in minima])
    for _ in range(2 if (task.noise.proportional.any() or not task.least_squares) and not task.expected else 0):
        # Weights taken from the readings would favour those that happen to be low.
        task = placed(task, minima[0]).expecting(minima[0].point)
        minima = contenders(task, [trust_region(task, minimum.point) for minimum in minima])
    return placed(task, minima[0]), minima


def _hold_undetermined(task: Task, best: Minimum) -> tuple[Minimum, Flags]:
    """Put each unknown that the data do not see at its prior's centre, as long as the fit stays as good."""
    size, count = len(best.point), len(task.readings)
    held, tried = np.zeros((2, size), dtype=bool)
    allowed = best.cost + task.least_loss + (task.cost_scale(best.cost) + task.least_loss) * max(_HARMLESS, 1.0 / count)
    centre = task.space.clip(np.zeros(size))
    while not held.all():
        residuals, jacobian = placed(task, best).linearise(best.point)
        variance = residuals @ residuals / count if task.least_squares and not task.noise_is_given else 1.0
        variance = max(variance, (100.0 * task.resolution) ** 2)
        precision = (jacobian * task.weights) @ jacobian.T / variance * np.outer(~held, ~held)
        covariance = np.linalg.inv(precision + np.eye(size) / (10.0 * _UNSEEN) ** 2)
        spreads = np.sqrt(np.abs(np.diag(covariance))) * ~tried
        index = int(np.argmax(spreads))
        if spreads[index] < _UNSEEN:
            break
        tried[index] = held[index] = True
        along = covariance[index] / covariance[index, index]
        start = task.space.clip(best.point + along * (centre[index] - best.point[index]))
        start[index] = centre[index]
        if expand(task, start)[0] == math.inf:
            start = np.where(held, centre, best.point)
        trial = trust_region(task, start, held)
        held[index] = trial.cost <= allowed
        best = trial if held[index] else best
    return best, held
