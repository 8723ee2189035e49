"""Several specimens of one material: their mean, their scatter, and each one's own parameters.

Each specimen is fitted alone, loosely tied to the batch. Its likelihood is linearised there, with the noise that its
own residuals show, and those likelihoods are combined as random effects (Lindstrom and Bates 1990). All is in the
coordinates of the task's space, and the work is linear in the specimens.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from doe_rl.calibration.conclusions.linearised import invert, loss_factor, noise_at
from doe_rl.calibration.conclusions.noise import covariance_root, measure_noise, root_mean_square, tally, variance_from
from doe_rl.calibration.conclusions.scatter import Evidence, sample_scatter
from doe_rl.calibration.fitted.task import Anchor, Task
from doe_rl.calibration.methods.descent import trust_region
from doe_rl.inference.posterior import Mode
from doe_rl.inference.space import Z95
from doe_rl.support.arrays import Flags, Floats

ENOUGH_SPECIMENS = 3  # to estimate their scatter
_LEAST_SCALE = 0.1  # of the scatter's prior, in prior standard deviations
_FIRST_TIE = 0.5  # prior standard deviations
_VAGUE = 10.0  # the same, for the mean where no prior is weighed in
_SHARPEST = 1e-5  # the same, for one specimen's values
_STRONG_EVIDENCE = 3.0  # the logarithm of a Bayes factor
_SWEEPS = (20, 120)


@dataclass(frozen=True, eq=False)
class Batch:
    count: int
    mean: Mode  # how well the batch's mean is known, given that its specimens scatter
    alike: Floats  # [P, any] a factor of its covariance if they did not
    scatter: Floats  # [P] standard deviations between specimens
    scatter_ends: Floats | None = None  # [2, P] their 95 % intervals, unless they are the stated default
    differ: bool = False  # whether the tests show that the specimens are not alike
    points: Floats | None = None  # [R, P] each specimen's, unless there is only one
    spreads: Floats | None = None  # [R, P] and their standard deviations
    centred: Floats | None = None  # [R, P] the points to report, which average to the mean but fit less well

    @property
    def next_scatter(self) -> Floats:
        """The scatter [P] to allow for a new specimen, which is more where it was estimated from few."""
        return self.scatter if self.scatter_ends is None else self.scatter * student(self.count)


class _SpecimenFits(NamedTuple):
    """Each specimen's own fit."""

    points: Floats  # [R, P]
    curvatures: Floats  # [R, P, P]
    noises: Floats  # [R, P, P] the covariance that noise gives the pull
    pulls: Floats  # [R, P]
    variances: Floats  # [R, O] of the independent noise that would blur it as much

    def evidence(self, origin: Floats) -> Evidence:
        """About the specimens' points less `origin` [P]."""
        # Rounding must not pass for information, whether a test is blind to a direction or all but exact in it.
        blur = 1e-12 * np.einsum("rii->r", self.noises)[:, None, None] * np.eye(len(origin))
        noises = self.noises + blur + _SHARPEST**2 * self.curvatures @ self.curvatures
        noise_roots = np.array([covariance_root(noise) for noise in noises])
        solved = np.linalg.solve(noise_roots, np.dstack([self.curvatures, self.pulls]))
        roots = solved[..., :-1]
        return Evidence(roots, solved[..., -1] + np.einsum("rij,rj->ri", roots, self.points - origin))


def analyse_batch(task: Task, fit: Mode, held: Collection[str] = ()) -> Batch:
    """`fit` is that to all the records together, in which the `held` unknowns kept their prior."""
    point, count, default = fit.point, len(task.records), default_scatter(task, fit.point)
    correlated_files = task.noise_root is not None and task.noise_root.ndim == 2
    assumed = Batch(count, Mode(point, np.hstack([fit.factor, np.diag(default / np.sqrt(count))])), fit.factor, default)
    if count == 1 or correlated_files or not default.any() or np.isnan(task.linearise(point)[0]).any():
        return assumed
    vague = np.diag([1.0 if name in held else 1.0 / _VAGUE for name in task.prior.names])
    slopes = task.restraint(point)[1] if task.settings.use_prior else vague
    precision, scales = slopes.T @ slopes, np.where(default > 0.0, np.maximum(default, _LEAST_SCALE), 0.0)
    points = pooled = point + (np.zeros((count, len(point))) if task.shifts is None else task.shifts)
    variances, ties = np.tile(noise_at(task, point).effective, (count, 1)), np.maximum(scales, _FIRST_TIE)
    scatter, ends = default, None
    for sweeps in _SWEEPS:
        fits = _fit_each(task, Anchor(point, np.where(scales > 0.0, ties, 1e-6)), points, variances)
        evidence = fits.evidence(point)
        if count >= ENOUGH_SPECIMENS:
            quantiles = sample_scatter(evidence, scales, precision, sweeps=sweeps, seed=task.seed)
            scatter, ends = quantiles[1], quantiles[::2]
        points, variances, ties = fits.points, fits.variances, 2.0 * np.maximum(scatter, scales)
    odds = evidence.log_likelihood(scatter, precision) - evidence.log_likelihood(scatter * task.own, precision)
    shifts, centred, spreads = _each_specimen(evidence, scatter, precision)
    allowance = 1.0 if ends is None else student(count)
    pulls = _pull_sizes(task, pooled, variances)
    mean, alike = (_pooled_factor(task.own, *pulls, size * scatter, precision) for size in (allowance, 0.0))
    points, centred = task.space.clip(point + shifts), task.space.clip(point + centred)
    return Batch(count, Mode(point, mean), alike, scatter, ends, odds > _STRONG_EVIDENCE, points, spreads, centred)


def default_scatter(task: Task, point: Floats) -> Floats:
    """[P] `specimen_scatter` times the value, and at most the prior's spread. That spread is a `per_specimen` one's."""
    space, stated, names = task.space, task.settings.specimen_scatter, task.prior.names
    table = stated if isinstance(stated, dict) else {x: stated for x in names if x not in task.settings.per_specimen}
    shares = np.array([table.get(name, 0.0) for name in names])
    scatter = np.minimum(shares * np.where(space.logarithmic, 1.0, np.abs(space.values(point))) / space.scale, 1.0)
    return np.where([name in task.settings.per_specimen and name not in table for name in names], 1.0, scatter)


def student(count: int) -> float:
    """How much wider an interval must be for a scatter known from so many specimens. Its prior is worth one more."""
    return float(stdtrit(count, 0.975)) / Z95


def _fit_each(task: Task, anchor: Anchor, starts: Floats, variances: Floats) -> _SpecimenFits:
    points, parts = [], []
    for specimen, start, variance in zip(task.specimens, starts, variances, strict=True):
        tied = replace(specimen.changed(use_prior=True).inflated(variance), anchor=anchor)
        tied.space, tied.weights, tied.least_squares = specimen.space, specimen.weights, specimen.least_squares
        points.append(trust_region(tied, task.space.clip(start), enough=0.01).point)
        residuals, jacobian = specimen.linearise(points[-1])
        curvature = (jacobian * specimen.weights) @ jacobian.T
        ridge = (max(root_mean_square(residuals), task.resolution) / anchor.sd) ** 2
        parts.append((residuals, jacobian, invert(curvature + np.diag(ridge))))
    squares, spare, _ = np.sum([tally(x, *part) for x, part in zip(task.specimens, parts, strict=True)], axis=0)
    pooled, rows = variance_from(task, squares, spare), []
    for specimen, (residuals, jacobian, inverse) in zip(task.specimens, parts, strict=True):
        noise, weighted = measure_noise(specimen, residuals, jacobian, inverse, pooled), jacobian * specimen.weights
        rows.append((weighted @ jacobian.T, noise.scatter * loss_factor(task), weighted @ residuals, noise.effective))
    return _SpecimenFits(np.array(points), *map(np.array, zip(*rows, strict=True)))


def _each_specimen(evidence: Evidence, scatter: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """Shifts [R, P] from the fit to all: the most probable, those that average to 0, and their standard deviations.

    The fit to all is the batch's reported mean. The specimens' own fits put it elsewhere if the model is not exact.
    """
    (precisions, pulls), (mean, covariance) = evidence.blurred(scatter), evidence.mean(scatter, precision)
    variance = np.diag(scatter**2)
    following = np.eye(len(mean)) - variance @ precisions  # how far a specimen follows the mean
    covariances = following @ variance + following @ covariance @ following.transpose(0, 2, 1)
    centred, spreads = (pulls - pulls.mean(axis=0)) @ variance, np.sqrt(np.abs(np.einsum("rii->ri", covariances)))
    return mean + (pulls - precisions @ mean) @ variance, centred, spreads


def _pull_sizes(task: Task, points: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each specimen's curvature [R, P, P] in the fit to all, and the covariance that its noise gives its pull there."""
    curvatures, noises = [], []
    for specimen, point, variance in zip(task.specimens, points, variances, strict=True):
        jacobian = specimen.linearise(task.space.clip(point))[1]
        weighted = jacobian * specimen.weights
        sizes = np.resize(variance[specimen.outputs], len(specimen.weights))
        curvatures.append(weighted @ jacobian.T)
        noises.append(loss_factor(task) * (weighted * sizes) @ weighted.T)
    return np.array(curvatures), np.array(noises)


def _pooled_factor(own: Flags, curvatures: Floats, noises: Floats, scatter: Floats, precision: Floats) -> Floats:
    """A factor [P, P] of the covariance of the fit to all specimens about the batch's mean: a sandwich."""
    identity = np.eye(len(scatter))
    passed = np.tile(identity, (len(curvatures), 1, 1))  # the part of a specimen's pull that its own unknowns leave
    if own.any():
        passed[:, :, own] -= curvatures[:, :, own] @ np.linalg.inv((curvatures + identity)[:, own][:, :, own])
    pulls = (curvatures * scatter**2) @ curvatures + noises
    filling = (passed @ pulls @ passed.transpose(0, 2, 1)).sum(axis=0)
    root = np.linalg.solve(covariance_root(filling), (passed @ curvatures).sum(axis=0))
    return covariance_root(invert(root.T @ root + precision))
