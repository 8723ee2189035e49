"""Global sensitivity of a function on the unit cube: Sobol indices and Spearman correlations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from SALib.analyze.sobol import first_order, total_order
from SALib.sample.sobol import sample as saltelli_design
from scipy.stats import rankdata

from doe_rl.calibration.uncertainty.sampling import BatchFunction, latin_hypercube
from doe_rl.support.arrays import Flags, Floats
from doe_rl.support.errors import ModelError

_RESAMPLES = 200
_FEWEST_SAMPLES = 8
_ROUNDING = 1e-11  # an output that varies by less, relative to the largest of its channel, is constant


class Index(NamedTuple):
    """Estimates, and the half-widths of their 95 % bootstrap intervals."""

    value: Floats
    margin: Floats


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """Shares of each output's variance. The dots stand for the shape of one simulation's outputs, such as [T, O].

    A constant output has NaN indices, and is left out of the means.
    """

    first: Index  # [P, ...] due to a parameter alone
    total: Index  # [P, ...] with all its interactions
    mean_first: Index  # [P] over all outputs, as in eq. 12 of Zhang and Mikelsons
    mean_total: Index  # [P]
    variance: Floats  # [...]
    calls: int
    failed: int
    samples: int  # base samples at which all P + 2 simulations succeeded; only those are used


@dataclass(frozen=True, eq=False)
class RankCorrelations:
    rho: Floats  # [P, ...]; NaN for a constant output
    calls: int
    failed: int


def balanced(samples: int) -> int:
    """Rounded up to a power of two, at which Sobol's sequence is balanced."""
    return 2 ** math.ceil(math.log2(samples))


def sobol_indices(function: BatchFunction, dimensions: int, *, samples: int = 1024, seed: int = 0) -> SobolIndices:
    """Indices by the design and estimators of Saltelli et al. (2010), from `samples` (P + 2) simulations."""
    samples = balanced(samples)
    cube = {"num_vars": dimensions, "names": list(map(str, range(dimensions))), "bounds": [[0.0, 1.0]] * dimensions}
    generator = np.random.default_rng(seed)
    outputs = function(saltelli_design(cube, samples, calc_second_order=False, seed=generator))
    shape, succeeded = outputs.shape[1:], _succeeded(outputs)
    complete = succeeded.reshape(samples, -1).all(axis=1)
    _require_enough(int(complete.sum()), succeeded)

    groups = outputs.reshape(samples, dimensions + 2, -1)[complete]
    independent = groups[:, [0, -1]]
    variance, varies = independent.var(axis=(0, 1)), _varies(independent.reshape(-1, *shape))
    groups = (groups[..., varies] - independent.mean(axis=(0, 1))[varies]) / np.sqrt(variance[varies])
    first, mean_first, total, mean_total = _estimate(groups, generator)
    return SobolIndices(
        first=Index(*(_expand(part, varies, shape) for part in first)),
        total=Index(*(_expand(part, varies, shape) for part in total)),
        mean_first=mean_first,
        mean_total=mean_total,
        variance=variance.reshape(shape),
        calls=len(outputs),
        failed=int((~succeeded).sum()),
        samples=len(groups),
    )


def rank_correlations(
    function: BatchFunction, dimensions: int, *, samples: int = 256, seed: int = 0
) -> RankCorrelations:
    """Spearman's rho between each parameter and each output, on an optimised Latin hypercube."""
    points = latin_hypercube(samples, dimensions, seed=seed)
    outputs = function(points)
    succeeded = _succeeded(outputs)
    _require_enough(int(succeeded.sum()), succeeded)
    kept = outputs[succeeded]
    varies = _varies(kept)
    rho = _unit_ranks(points[succeeded]).T @ _unit_ranks(kept.reshape(len(kept), -1)[:, varies])
    return RankCorrelations(_expand(rho, varies, outputs.shape[1:]), samples, int((~succeeded).sum()))


def _estimate(groups: Floats, generator: np.random.Generator) -> list[Index]:
    """First-order indices, their means, total indices and their means, from standardised outputs [N, P + 2, K]."""
    a, b, mixed = groups[:, 0], groups[:, -1], groups[:, 1:-1].transpose(1, 0, 2)
    # Both estimators are ratios of means, so one matrix product resamples every output at once.
    weights = generator.multinomial(len(a), np.full(len(a), 1.0 / len(a)), size=_RESAMPLES) / len(a)
    # An output that seldom moves may do so only in the mixed samples; their variance then keeps the ratios bounded.
    means, squares = groups.mean(axis=1), (groups**2).mean(axis=1)
    variance = np.maximum(1.0, (squares.mean(axis=0) - means.mean(axis=0) ** 2) / 2)
    pooled = weights @ squares - (weights @ means) ** 2
    variances = np.maximum(weights @ (a**2 + b**2) / 2 - (weights @ (a + b) / 2) ** 2, np.maximum(pooled / 2, 1e-12))
    indices = []
    change = mixed - a
    covariances = weights @ (b * change) - (weights @ (a + b) / 2) * (weights @ change)  # about each resample's mean
    for estimator, shares in ((first_order, covariances), (total_order, weights @ change**2 / 2)):
        values, resampled = np.array([estimator(a, ab, b) for ab in mixed]) / variance, shares / variances
        indices.append(Index(values, 1.96 * resampled.std(axis=1, ddof=1)))
        indices.append(Index(values.mean(axis=1), 1.96 * resampled.mean(axis=2).std(axis=1, ddof=1)))
    return indices


def _succeeded(outputs: Floats) -> Flags:
    return np.asarray(np.isfinite(outputs.reshape(len(outputs), -1)).all(axis=1))


def _require_enough(usable: int, succeeded: Flags) -> None:
    if usable < _FEWEST_SAMPLES:
        raise ModelError(
            f"{(~succeeded).sum()} of {len(succeeded)} simulations failed, which leaves {usable} usable samples; "
            f"{_FEWEST_SAMPLES} are needed. Narrow the priors to where the model works, or take more samples."
        )


def _varies(outputs: Floats) -> Flags:
    """Which of the flattened outputs differ between simulations [B, ...]."""
    size = np.abs(outputs).max(axis=(0, 1) if outputs.ndim > 2 else 0)
    varies = np.ravel(np.ptp(outputs, axis=0) > _ROUNDING * size)
    if not varies.any():
        raise ModelError("No output depends on any unknown parameter. Use inputs that load the specimen.")
    return varies


def _expand(values: Floats, varies: Flags, shape: tuple[int, ...]) -> Floats:
    full = np.full((len(values), len(varies)), np.nan)
    full[:, varies] = values
    return full.reshape(len(values), *shape)


def _unit_ranks(columns: Floats) -> Floats:
    ranks = rankdata(columns, axis=0) - (len(columns) + 1) / 2
    return ranks / np.linalg.norm(ranks, axis=0)
