"""The scatter between specimens, from what each one's test says of its own parameters.

Specimen i has the point mean + deviation, and the deviations are independent and normal with a standard deviation for
each unknown. Those standard deviations have half-Cauchy priors (Gelman 2006). A Gibbs sampler draws each in turn on a
grid, with the deviations integrated out, so that a scatter near zero does not trap it.
"""

import math
from typing import NamedTuple

import numpy as np

from doe_rl.calibration.conclusions.noise import covariance_root
from doe_rl.inference.algebra import absorb, copy_matrix, invert_upper, set_identity, solve_system
from doe_rl.support.arrays import Floats, as_floats
from doe_rl.support.compiling import inner_kernel, kernel

_GRID = np.geomspace(1e-4, 30.0, 160)  # prior standard deviations
_BURN_IN = 0.15
_FACTORS = 8  # whose product cannot overflow


class Evidence(NamedTuple):
    """Linearised likelihoods: `roots[i] @ point` was measured as `targets[i]`, with independent noise of size 1."""

    roots: Floats  # [R, P, P]
    targets: Floats  # [R, P]

    def blurred(self, scatter: Floats) -> tuple[Floats, Floats]:
        """Each specimen's precision [R, P, P] and pull [R, P] for the batch's mean, given the `scatter` [P]."""
        solved = np.linalg.solve(self._covariances(scatter), np.dstack([self.roots, self.targets]))
        both = self.roots.transpose(0, 2, 1) @ solved
        return both[..., :-1], both[..., -1]

    def mean(self, scatter: Floats, precision: Floats) -> tuple[Floats, Floats]:
        """The batch's mean [P] and its covariance. `precision` [P, P] is that of its prior, which is centred on 0."""
        precisions, pulls = self.blurred(scatter)
        covariance = np.linalg.inv(precisions.sum(axis=0) + precision)
        return covariance @ pulls.sum(axis=0), covariance

    def log_likelihood(self, scatter: Floats, precision: Floats) -> float:
        """With the mean integrated out."""
        (mean, covariance), covariances = self.mean(scatter, precision), self._covariances(scatter)
        left = (self.targets - self.roots @ mean)[..., None]
        squares = np.sum(left * np.linalg.solve(covariances, left)) + mean @ precision @ mean
        return -0.5 * float(squares + np.linalg.slogdet(covariances)[1].sum() - np.linalg.slogdet(covariance)[1])

    def _covariances(self, scatter: Floats) -> Floats:
        scaled = self.roots * scatter
        return scaled @ scaled.transpose(0, 2, 1) + np.eye(len(scatter))


def sample_scatter(evidence: Evidence, scales: Floats, precision: Floats, *, sweeps: int, seed: int) -> Floats:
    """The 2.5, 50 and 97.5 % points [3, P] of each scatter. `scales` [P] are the priors' medians; 0 means none."""
    generator, size, scatter = np.random.default_rng(seed), len(scales), scales.copy()
    priors = _GRID / (1.0 + (_GRID / np.maximum(scales, 1e-100)[:, None]) ** 2)
    equations, root = as_floats(np.dstack(evidence)), as_floats(np.linalg.cholesky(precision).T)
    centre, factor, (posterior, odds) = np.zeros(size), np.zeros((size, size)), np.zeros((2, *priors.shape))
    for sweep in range(sweeps):
        _locate_mean(equations, root, scatter, centre, factor)
        mean = centre + covariance_root(factor @ factor.T) @ generator.standard_normal(size)
        _draw_each(equations, priors, mean, generator.random(np.count_nonzero(scales)), scatter, odds)
        if sweep >= _BURN_IN * sweeps:
            posterior += odds
    points = np.zeros((3, size))
    for index in np.flatnonzero(scales).tolist():
        below = (posterior[index].cumsum() - posterior[index] / 2.0) / posterior[index].sum()
        points[:, index] = np.exp(np.interp([0.025, 0.5, 0.975], below, np.log(_GRID)))
    return points


@kernel
def _locate_mean(equations: Floats, root: Floats, scatter: Floats, centre: Floats, factor: Floats) -> None:
    """`Evidence.mean`, with the `root` of the precision and a `factor` of the covariance."""
    size = len(scatter)
    deviations, columns = np.zeros((size, 2 * size + 1)), np.zeros((2 * size + 1, size))
    system = np.zeros((size, size + 1))
    copy_matrix(root, system)
    for specimen in range(len(equations)):
        _blur(equations[specimen], scatter, deviations, columns)
        absorb(system, columns[size:], size)
    solve_system(system, centre)
    invert_upper(system, factor)


@kernel
def _draw_each(equations: Floats, priors: Floats, mean: Floats, draws: Floats, scatter: Floats, odds: Floats) -> None:
    """Draw each `scatter` [P] given the `mean` and the others, and leave its probabilities in `odds` [P, G]."""
    size, drawn, growths = len(scatter), 0, np.zeros(len(_GRID))
    deviations, columns = np.zeros((size, 2 * size + 1)), np.zeros((2 * size + 1, size))
    for index in range(size):
        if not scatter[index]:
            continue
        scatter[index], own = 0.0, odds[index]
        for place in range(len(own)):
            own[place], growths[place] = 0.0, 1.0
        for specimen in range(len(equations)):
            for place in range(len(own) if specimen and specimen % _FACTORS == 0 else 0):
                own[place], growths[place] = own[place] - 0.5 * math.log(growths[place]), 1.0
            _blur(equations[specimen], scatter, deviations, columns)
            _weigh(columns[size:], mean, index, own, growths)
        scatter[index], drawn = _draw(own, growths, priors[index], draws[drawn]), drawn + 1


@inner_kernel
def _blur(specimen: Floats, scatter: Floats, deviations: Floats, columns: Floats) -> None:
    """Leave in `columns[P:]` what a `specimen` [P, P + 1] says of the mean, with its deviations integrated out."""
    size = len(scatter)
    for row in range(size):
        for column in range(size + 1):
            columns[size + column, row] = specimen[row, column]
        for column in range(size):
            columns[column, row] = specimen[row, column] * scatter[column]
    set_identity(deviations, 1.0)
    absorb(deviations, columns, size)


@inner_kernel
def _weigh(columns: Floats, mean: Floats, index: int, odds: Floats, growths: Floats) -> None:
    """The likelihood of one scatter is exp(`odds`) / sqrt(`growths`), which saves most of the logarithms."""
    precision, pull = 1e-12, 0.0
    for row in range(len(mean)):
        residual = columns[-1, row]
        for column in range(len(mean)):
            residual -= columns[column, row] * mean[column]
        precision, pull = precision + columns[index, row] ** 2, pull + columns[index, row] * residual
    for place in range(len(odds)):
        growth = 1.0 + _GRID[place] ** 2 * precision
        odds[place] -= 0.5 * pull * pull / (precision * growth)
        growths[place] *= growth


@inner_kernel
def _draw(odds: Floats, growths: Floats, prior: Floats, uniform: float) -> float:
    """It leaves the probabilities in `odds`."""
    best, total, drawn = -math.inf, 0.0, _GRID[0]
    for place in range(len(odds)):
        best = max(best, odds[place])
    for place in range(len(odds)):
        odds[place] = math.exp(odds[place] - best) / math.sqrt(growths[place]) * prior[place]
        total += odds[place]
    for place in range(len(odds)):
        odds[place] /= total
        drawn, uniform = _GRID[place] if uniform >= 0.0 else drawn, uniform - odds[place]
    return drawn
