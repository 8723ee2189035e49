"""How much the residuals' noise blurs a fit, allowing for their correlation along each record.

The cosine transform turns stationary noise into nearly independent coefficients, whose variances are its spectrum.
Slow misfit sits in the first few, however densely the curve is sampled. The fit has absorbed much of exactly those,
so their variance is inferred from a family of spectra, given what the fit would have left of each (Whittle's
likelihood). Faster coefficients are many, and are averaged by the octave.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, next_fast_len

from doe_rl.calibration.fitted.task import Task
from doe_rl.support.arrays import Floats

_SLOW = 64
_FEWEST = 12  # readings from which to judge a correlation
_ABSORBED = 0.05  # share of white noise that the fit leaves at a frequency
_LARGEST_WAVE = 2.0  # of one frequency, over the RMS of all the residuals
_STRETCHES = 64
_PADDED_FROM = 2048


class ResidualNoise(NamedTuple):
    """In units of the task's noise, so that a variance of 1 is as stated."""

    scatter: Floats  # [P, P] covariance of the weighted sensitivities times the noise: a sandwich's filling
    variance: Floats  # [O] of one reading
    effective: Floats  # [O] variance of the independent noise that would blur the fit as much


def measure_noise(
    task: Task, residuals: Floats, jacobian: Floats, inverse: Floats, variance: Floats | None = None
) -> ResidualNoise:
    """`jacobian` [P, N] has the unknowns that were fitted, and `inverse` [P, P] is the inverse of the curvature.

    The `variance` [O] of one reading may be known from more records than the task has.
    """
    weighted = jacobian if task.settings.weighting == "rows" else jacobian * task.weights
    outputs = len(task.sd)
    grams = [weighted[:, series.place] @ weighted[:, series.place].T for series in task.series]
    of_sizes = weighted[:, len(task.readings) :] @ weighted[:, len(task.readings) :].T
    gram = np.sum(grams, axis=0) + of_sizes
    if task.noise_is_given:
        return ResidualNoise(gram, np.ones(outputs), np.ones(outputs))
    squares, spare, leverage = tally(task, residuals, jacobian, inverse)
    variance = variance_from(task, squares, spare) if variance is None else variance
    scatter, blur = of_sizes, np.zeros(outputs)
    if not task.settings.use_prior:
        # The spectrum is judged from what free least squares would leave. A bound or another loss leaves more.
        residuals = residuals - (inverse @ (weighted @ residuals)) @ jacobian
    for series, own in zip(task.series, grams, strict=True):
        place, least = series.place, variance[series.output]
        if task.settings.noise == "correlated" and series.length >= _FEWEST:
            slopes, levelled = None if weighted is jacobian else jacobian[:, place], task.offset[series.output]
            own = _correlated(residuals[place], weighted[:, place], slopes, inverse, gram, least, levelled)
            own = _with_bursts(own, weighted[:, place] * residuals[place])
        else:
            own = own * least
        scatter += own
        blur[series.output] += np.sum(inverse * own)
    return ResidualNoise(scatter, variance, np.maximum(variance, blur / np.maximum(leverage, 1e-12)))


def tally(task: Task, residuals: Floats, jacobian: Floats, inverse: Floats) -> Floats:
    """[3, O] the sum of squares, the degrees of freedom that the fit leaves, and those that its unknowns take."""
    totals, weighted = np.zeros((3, len(task.sd))), jacobian * task.weights
    own = np.count_nonzero(task.own) * (len(task.records) - 1)
    for series in task.series:
        part = residuals[series.place]
        leverage = np.sum(inverse * (weighted[:, series.place] @ jacobian[:, series.place].T))
        spare = series.length * (1.0 - own / len(task.readings)) - leverage - task.offset[series.output]
        totals[:, series.output] += part @ part, spare, leverage
    return totals


def variance_from(task: Task, squares: Floats, spare: Floats) -> Floats:
    """[O] with two degrees of freedom fewer, which widens a normal interval about as Student's t does."""
    variance = np.where(spare > 0.5, squares / np.maximum(spare - 2.0, 0.1 * np.maximum(spare, 0.5)), 1.0)
    # A deviance has fitted the size already, and the residuals of bounds would understate it.
    return np.maximum(variance, task.resolution**2 if task.least_squares else 1.0 / task.spare_share)


def _correlated(
    residuals: Floats,
    weighted: Floats,
    slopes: Floats | None,
    inverse: Floats,
    gram: Floats,
    least: float,
    levelled: bool,
) -> Floats:
    """One series' part [P, P] of the scatter. No frequency counts as quieter than `least`.

    The mean of a `levelled` series went into a sensor's offset.
    """
    count = len(residuals)
    length = count if count < _PADDED_FROM else next_fast_len(count, real=True)
    both = dct(np.vstack([weighted, residuals]), n=length, norm="ortho")
    waves, power, slow = both[:-1], both[-1] ** 2 * (length / count), min(_SLOW, count)
    influence = (waves if slopes is None else dct(slopes, n=length, norm="ortho"))[:, :slow].T @ inverse
    absorbed = influence @ waves[:, :slow]
    leaked = np.maximum(np.sum((influence @ gram) * influence, axis=1) - np.sum(absorbed**2, axis=1), 0.0)
    if levelled:
        absorbed[0], leaked[0] = np.eye(slow)[0], 0.0
    spectrum = np.empty(length)
    ceiling = _LARGEST_WAVE**2 * max(count * least, float(residuals @ residuals))
    spectrum[:slow] = _slow_spectrum(power[:slow], (np.eye(slow) - absorbed) ** 2, leaked, ceiling)
    first = slow
    while first < length:
        last = 2 * first if 3 * first <= length else length
        spectrum[first:last] = power[min(first, length - slow // 2) : last].mean()
        first = last
    return (waves * np.maximum(spectrum, least)) @ waves.T


def _with_bursts(scatter: Floats, scores: Floats) -> Floats:
    """`scatter` [P, P], raised along directions where stretches of the `scores` [P, N] clearly vary more.

    That happens when the large residuals sit just where a parameter is decided, which no spectrum shows.
    """
    size, count = scores.shape
    stretches = min(_STRETCHES, count // 2)
    if size == 0:
        return scatter
    sums = np.add.reduceat(scores, np.arange(stretches) * count // stretches, axis=1)
    root = covariance_root(scatter)
    ratios, axes = np.linalg.eigh((whitened := np.linalg.solve(root, sums)) @ whitened.T)
    by_chance = 1.5 * (1.0 + np.sqrt(size / stretches)) ** 2  # beyond the Marchenko-Pastur edge
    root = root @ axes * np.sqrt(np.where(ratios > by_chance, ratios, 1.0))
    return root @ root.T


def root_mean_square(values: Floats) -> float:
    return math.sqrt(values @ values / len(values))


def covariance_root(covariance: Floats) -> Floats:
    """An invertible R with R R' = `covariance`, which may be singular or badly scaled."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-200))
    values, vectors = np.linalg.eigh(covariance / (scale[:, None] * scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15))


def _slow_spectrum(power: Floats, kept: Floats, leaked: Floats, ceiling: float) -> Floats:
    """The posterior mean of the noise's spectrum [K], from the residuals' `power` [K].

    Noise at frequency j adds `kept[k, j]` of its power to residual k, and all other noise adds `leaked[k]`. Without a
    `ceiling`, improbable but enormous spectra would rule the mean.
    """
    shapes, log_prior = _spectra(len(power))
    kept[:, -1] += leaked
    # What is left at a frequency that the fit absorbs whole shows the search's tolerance or a bound, not the noise.
    white = kept.sum(axis=1)
    telling = white >= min(_ABSORBED, white.max())
    power, expected = power[telling], kept[telling] @ shapes.T + 1e-12
    levels = power @ (1.0 / expected) / len(power) + 1e-300
    freedom = min(white[telling].sum(), len(power))
    logarithms = sum(np.log(expected[first : first + 16].prod(axis=0)) for first in range(0, len(power), 16))
    log_posterior = log_prior - 0.5 * freedom * (logarithms / len(power) + np.log(levels))
    odds = np.exp(log_posterior - log_posterior.max())
    return odds @ np.minimum(levels[:, None] * shapes, ceiling) / odds.sum()


@functools.cache
def _spectra(count: int) -> tuple[Floats, Floats]:
    """Candidate spectra [G, K] and their log prior: white noise, or that plus rough or smooth slow noise."""
    corner, height, order, frequency = np.ix_(
        np.geomspace(1.0, 64.0, 7), np.geomspace(2.0, 2e7, 15), np.array([1.0, 2.0, 4.0]), np.arange(count)
    )
    coloured = (1.0 + height / (1.0 + (frequency / corner) ** 2) ** order).reshape(-1, count)
    odds = np.append(len(coloured), np.ones(len(coloured)))
    return np.vstack([np.ones(count), coloured]), np.log(odds)
