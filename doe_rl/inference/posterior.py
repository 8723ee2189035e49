"""What is believed about the parameters: batched for trackers, and singly for users."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from doe_rl.inference.prior import Prior
from doe_rl.inference.space import Z95, Space, make_space
from doe_rl.support.arrays import Floats, as_floats
from doe_rl.support.errors import UserError

_SIDES = np.array([[-1.0], [1.0]])


class Beliefs(NamedTuple):
    """Gaussians in standard coordinates, one per episode."""

    mean: Floats  # [B, P]
    root: Floats  # [B, P, P] upper triangular root of the precision
    memory: Floats  # [B, K] the tracker's own


def prior_beliefs(count: int, unknowns: int, memory: Floats) -> Beliefs:
    return Beliefs(np.zeros((count, unknowns)), np.tile(np.eye(unknowns), (count, 1, 1)), np.tile(memory, (count, 1)))


class Peak(NamedTuple):
    """A local fit, in standard coordinates."""

    cost: float  # -2 log density
    mean: Floats  # [P]
    root: Floats  # [P, P]


class Mode(NamedTuple):
    """A Gaussian in a `Space`. Its centre fits worse than the best by the chi-square `excess`, so it reaches less.

    A rival peak has `odds`, its height against the first mode's. Without them it is a place that only widens the first.
    """

    point: Floats  # [P]
    factor: Floats  # [P, any], with covariance = factor factor'
    excess: float = 0.0
    odds: float = 0.0

    def ends(self, z: float) -> Floats:
        """[2, P] at `z` standard deviations; NaN if the centre itself is beyond."""
        left = math.sqrt(z * z - self.excess) if self.excess <= z * z else math.nan
        return self.point + _SIDES * left * np.linalg.norm(self.factor, axis=1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The unknown parameters with their uncertainty, which may have several peaks.

    `mean`, `interval`, `sample` and `warnings` are public. `warnings` holds any reasons to doubt a tracker's estimate.

    The fields are internal. `centre` and `factor` are one Gaussian in standard coordinates, which is the whole belief
    unless there are `modes` or `draws`. A fit has modes, the first at its best point; its intervals span them all and
    end at the bounds. A sampler has draws, whose quantiles take the place of the first mode.
    """

    prior: Prior
    centre: Floats  # [P]
    factor: Floats  # [P, P], any matrix with covariance = factor factor'
    _: KW_ONLY
    warnings: tuple[str, ...] = ()
    space: Space | None = None  # of the modes
    modes: tuple[Mode, ...] = ()
    draws: Floats | None = None  # [K, P] the unknowns' values
    weights: Floats | None = None  # [K] that add up to 1, unless they are equal

    @property
    def mean(self) -> dict[str, float]:
        """The central value of each parameter: the best fit, or else the median."""
        if self.space:
            values = self.space.values(self.point)
        else:
            values = self.prior.unknowns(self.centre) if self.draws is None else self._quantiles([0.5])[0]
        return dict(zip(self.prior.names, values.tolist(), strict=True))

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central interval that holds each parameter with probability `level`."""
        require_level(level)
        z, (centre, covariance) = float(ndtri(0.5 + level / 2)), self.gaussian()
        ends = [self.space.values(self.space.clip(mode.ends(z))) for mode in self.modes] if self.space else []
        if self.draws is not None:
            ends[:1] = [self._quantiles([0.5 - level / 2, 0.5 + level / 2])]
        elif not ends:
            columns = zip(
                self.prior.distributions.values(),
                Mode(centre, np.diag(covariance)[:, None] ** 0.5).ends(z).T,
                strict=True,
            )
            ends = [np.column_stack([shape.to_physical(column) for shape, column in columns])]
        low, high = np.fmin.reduce(ends)[0].tolist(), np.fmax.reduce(ends)[1].tolist()
        return dict(zip(self.prior.names, zip(low, high, strict=True), strict=True))

    def sample(self, count: int, seed: int | None = None) -> dict[str, Floats]:
        """`count` joint draws of the parameters."""
        generator, space = np.random.default_rng(seed), self.space
        if self.draws is not None:
            values = self.draws[generator.choice(len(self.draws), count, p=self.weights)]
            if space:
                offsets = space.point(self.prior.with_fixed(values)) - self.point
                values = space.values(space.clip(self.point + offsets * _stretch(space, self._first_peak)))
        elif space:
            peaks = [_stretched(space, self._first_peak)._replace(odds=1.0), *(x for x in self.modes if x.odds)]
            # A peak's mass is its height times its volume, which the prior bounds where the data do not.
            widths = [np.linalg.svd(peak.factor, compute_uv=False) + 1e-150 for peak in peaks]
            masses = [math.log(x.odds) + np.log(w / np.hypot(1.0, w)).sum() for x, w in zip(peaks, widths, strict=True)]
            chosen, values = generator.choice(len(peaks), count, p=softmax(masses)), np.zeros((count, len(self.prior)))
            for index, peak in enumerate(peaks):
                standard = _normal(*space.to_standard(peak.point, peak.factor), np.sum(chosen == index), generator)
                values[chosen == index] = space.values(space.from_standard(standard))
        else:
            values = self.prior.unknowns(_normal(self.centre, self.factor, count, generator))
        return dict(zip(self.prior.names, values.T, strict=True))

    @cached_property
    def point(self) -> Floats:
        """[P] of a fit."""
        return self.modes[0].point

    @cached_property
    def spread(self) -> Floats:
        """[P] the standard deviation of a fit's point that would give the 95 % intervals' width."""
        assert self.space
        return np.linalg.norm(_stretched(self.space, self.modes).factor, axis=1)

    def in_space(self, space: Space) -> "Posterior":
        """With a mode, which a tracker's belief lacks."""
        if self.space:
            return self
        point = space.from_standard(self.centre)
        return posterior_at(space, point, as_floats(np.linalg.solve(space.standard(point)[1], self.factor)))

    def widened(self, modes: Sequence[Mode]) -> "Posterior":
        """With further `modes`. The single Gaussian is stretched to the new widths."""
        assert self.space
        whole = _stretched(self.space, (*self.modes, *modes))
        return replace(self, modes=(*self.modes, *modes), factor=self.space.to_standard(whole.point, whole.factor)[1])

    @property
    def _first_peak(self) -> list[Mode]:
        return [mode for mode in self.modes if not mode.odds]

    def _quantiles(self, shares: list[float]) -> Floats:
        """[shares, P] Each is a draw, so none falls between two peaks."""
        assert self.draws is not None
        order = np.argsort(self.draws, axis=0)
        below = np.cumsum((np.ones(len(order)) if self.weights is None else self.weights)[order], axis=0)
        places = np.array([np.argmax(below >= share * below[-1], axis=0) for share in shares])
        return np.take_along_axis(self.draws, np.take_along_axis(order, places, axis=0), axis=0)

    def gaussian(self) -> tuple[Floats, Floats]:
        """Mean [P] and covariance [P, P] in the Gaussian coordinates."""
        prior = self.prior.compiled
        factor = prior.factor @ self.factor
        return prior.centre + prior.factor @ self.centre, factor @ factor.T

    def as_prior(self) -> dict[str, Any]:
        """The `parameters` and `correlations` tables of an experiment that starts from this belief."""
        centre, covariance = self.gaussian()
        spread, names = np.sqrt(np.diag(covariance)), self.prior.names
        correlation = (1.0 - 1e-9) * covariance / np.outer(spread, spread)  # stays definite when written as text
        shapes = {
            name: shape.moved(float(centre[i]), float(spread[i])).model_dump(exclude_defaults=True)
            for i, (name, shape) in enumerate(self.prior.distributions.items())
        }
        pairs = {
            name: {names[j]: float(correlation[i, j]) for j in range(i + 1, len(names))}
            for i, name in enumerate(names[:-1])
        }
        return {"parameters": {**shapes, **self.prior.fixed}, "correlations": pairs}

    def summary(self) -> dict[str, dict[str, Any]]:
        """`{name: {value, low, high, unit, note}}` at 95 %, as commands print it."""
        mean, interval = self.mean, self.interval()
        return {
            item.name: {
                "value": mean[item.name],
                "low": interval[item.name][0],
                "high": interval[item.name][1],
                "unit": item.unit,
                "note": item.note,
            }
            for item in self.prior.parameters
        }

    def __repr__(self) -> str:
        parts = (f"{name}={x['value']:.5g} [{x['low']:.5g}, {x['high']:.5g}]" for name, x in self.summary().items())
        return "\nWarning: ".join([f"Estimate({', '.join(parts)})", *self.warnings])


Estimate = Posterior  # its public name


def require_level(level: float) -> None:
    if not 0.0 < level < 1.0:
        raise UserError(f"An interval's level lies between 0 and 1, such as 0.95; got {level}.")


def prior_estimate(prior: Prior) -> Posterior:
    return Posterior(prior, np.zeros(len(prior)), np.eye(len(prior)))


def posterior_at(space: Space, point: Floats, factor: Floats, draws: Floats | None = None) -> Posterior:
    """With one mode, at `point` [P] with the covariance `factor factor'`, and any `draws` [K, P] of points."""
    values = None if draws is None else space.values(draws)
    return Posterior(
        space.prior, *space.to_standard(point, factor), space=space, modes=(Mode(point, factor),), draws=values
    )


def posterior_of_peaks(prior: Prior, peaks: Sequence[Peak]) -> Posterior:
    space, (best, *others) = make_space(prior, {}), sorted(peaks, key=lambda peak: peak.cost)
    bells = (Posterior(prior, x.mean, as_floats(np.linalg.inv(x.root))) for x in (best, *others))
    first, *rivals = (bell.in_space(space) for bell in bells)
    excesses = [peak.cost - best.cost for peak in others]
    pairs = zip(rivals, excesses, strict=True)
    return first.widened([x.modes[0]._replace(excess=excess, odds=math.exp(-excess / 2.0)) for x, excess in pairs])


def covariance_factor(draws: Floats) -> Floats:
    """[P, P] of `draws` [K, P]."""
    return as_floats(np.linalg.qr(draws - draws.mean(axis=0), mode="r")).T / math.sqrt(len(draws) - 1)


def _normal(centre: Floats, factor: Floats, count: int, generator: np.random.Generator) -> Floats:
    return centre + generator.standard_normal((count, factor.shape[1])) @ factor.T


def _stretch(space: Space, modes: Sequence[Mode]) -> Floats:
    """[P] how many times wider than the first mode's are the 95 % intervals that span all the `modes`."""
    ends = space.clip(np.array([mode.ends(Z95) for mode in modes]))
    spread = (np.nanmax(ends[:, 1], axis=0) - np.nanmin(ends[:, 0], axis=0)) / (2.0 * Z95)
    return np.maximum(spread / np.maximum(np.linalg.norm(modes[0].factor, axis=1), 1e-150), 1.0)


def _stretched(space: Space, modes: Sequence[Mode]) -> Mode:
    return Mode(modes[0].point, modes[0].factor * _stretch(space, modes)[:, None])
