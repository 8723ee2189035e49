"""The coordinates in which fits search, and their bounds.

A *point* holds each unknown, or its logarithm if its prior is logarithmic, measured from the prior's centre in prior
standard deviations. Unlike the trackers' coordinates these reach a prior's bounds, where a fit may well end.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from doe_rl.inference.prior import Distribution, Prior
from doe_rl.models.base import Parameter
from doe_rl.support.arrays import Flags, Floats, as_floats
from doe_rl.support.errors import UserError, require_known

Z95 = float(ndtri(0.975))
_EDGE = 1e-9  # of a bounded prior's range: its Gaussian coordinate is finite this far inside


@dataclass(frozen=True, eq=False)
class Space:
    """Build it with `make_space`. All arrays are [P]."""

    prior: Prior
    logarithmic: Flags
    origin: Floats
    scale: Floats
    low: Floats
    high: Floats

    def values(self, points: ArrayLike) -> Floats:
        """The unknowns' physical values [..., P]."""
        flat = self.origin + self.scale * np.asarray(points)
        return np.exp(flat, out=flat, where=self.logarithmic)

    def parameters(self, points: ArrayLike) -> Floats:
        """All the model's parameters [..., M]."""
        return self.prior.with_fixed(self.values(points))

    def directions(self, parameters: Floats) -> Floats:
        """The derivatives [P, M] of `parameters` [M] by their point."""
        relative, absolute = self._slopes
        return relative * parameters + absolute

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        prior = self.prior.compiled
        slopes = self.scale[:, None] * np.eye(len(prior.values))[prior.indices]
        return slopes * self.logarithmic[:, None], slopes * ~self.logarithmic[:, None]

    @cached_property
    def _whitener(self) -> Floats:
        return as_floats(np.linalg.inv(self.prior.compiled.factor))

    def point(self, parameters: ArrayLike) -> Floats:
        """The points [..., P] of all the model's parameters [..., M]."""
        return (
            _flat(as_floats(parameters)[..., self.prior.compiled.indices], self.logarithmic) - self.origin
        ) / self.scale

    def clip(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.low), self.high)

    def from_standard(self, standard: ArrayLike) -> Floats:
        """The points [..., P] within the bounds nearest to the prior's standard coordinates."""
        return self.clip(self.point(self.prior.to_parameters(standard)))

    def gaussian(self, points: Floats) -> tuple[Floats, Floats]:
        """The prior's Gaussian coordinates [..., P], and the slope of each by its own point coordinate."""
        prior, flat = self.prior.compiled, self.origin + self.scale * points
        share = np.clip((flat - prior.span[:, 0]) / prior.span[:, 1], _EDGE, 1.0 - _EDGE)
        probit = ndtri(share)
        stretch = math.sqrt(2.0 * math.pi) * np.exp(0.5 * probit**2) / prior.span[:, 1]
        return np.where(prior.bounded, probit, flat), self.scale * np.where(prior.bounded, stretch, 1.0)

    def standard(self, point: Floats) -> tuple[Floats, Floats]:
        """The prior's standard coordinates [P], and their derivatives [P, P] by the point."""
        prior, (gaussian, slope) = self.prior.compiled, self.gaussian(point)
        return self._whitener @ (gaussian - prior.centre), self._whitener * slope

    def to_standard(self, point: Floats, factor: Floats) -> tuple[Floats, Floats]:
        """The centre [P] and factor [P, any] in standard coordinates of a Gaussian of points."""
        prior, spread = self.prior.compiled, np.maximum(np.linalg.norm(factor, axis=1), 1e-150)
        # Near a bound the Gaussian coordinate stretches without limit, so match the interval's end away from it.
        inwards = np.where(self.high - point > point - self.low, 1.0, -1.0)
        centre, slope = self.gaussian(point)
        end = self.gaussian(self.clip(point + inwards * Z95 * spread))[0]
        slope = np.where(spread > 1e-6, np.abs(end - centre) / (Z95 * spread), slope)
        standard = np.linalg.solve(prior.factor, np.column_stack([centre - prior.centre, slope[:, None] * factor]))
        return as_floats(standard[:, 0]), as_floats(standard[:, 1:])


def make_space(prior: Prior, bounds: Mapping[str, Sequence[float]]) -> Space:
    """`bounds` replaces the default range of some parameters."""
    require_known(bounds, prior.names, where="calibration.bounds", kind="unknown (not fixed) parameter")
    rows = []
    for parameter, shape in zip(prior.parameters, prior.distributions.values(), strict=True):
        low, high = _bounds(parameter, shape, bounds.get(parameter.name))
        below, centre, above = shape.to_physical(shape.centre + shape.spread * np.array([-1.0, 0.0, 1.0]))
        rows.append([below, centre, above, low, high])
    logarithmic = prior.compiled.logarithmic
    below, origin, above, low, high = _flat(as_floats(rows).T, logarithmic)
    scale = np.maximum((above - below) / 2.0, 1e-12 * (high - low))
    return Space(prior, logarithmic, origin, scale, (low - origin) / scale, (high - origin) / scale)


def _bounds(parameter: Parameter, shape: Distribution, given: Sequence[float] | None) -> tuple[float, float]:
    """A prior's own bounds, or else a range so wide that a prior made for design does not hold the fit back."""
    floor = max(
        parameter.low, -math.inf if shape.low is None else shape.low, 1e-300 if shape.logarithmic else -math.inf
    )
    ceiling = min(parameter.high, math.inf if shape.high is None else shape.high)
    if given is not None:
        key = f"calibration.bounds.{parameter.name}"
        if len(given) != 2 or not given[0] < given[1]:
            raise UserError(f"{key}: should be [low, high] with low below high, but is {list(given)}.")
        if given[0] < floor or given[1] > ceiling:
            raise UserError(
                f"{key}: its prior and physical range allow only {'above 0' if floor == 1e-300 else f'{floor:g}'} "
                f"to {ceiling:g}. Narrow the bounds, or change parameters.{parameter.name}."
            )
        return given[0], given[1]
    if shape.bounded:
        return floor, ceiling
    least = math.log(100.0) if shape.logarithmic else max(abs(shape.centre), 20.0 * shape.spread)
    low, high = shape.to_physical(shape.centre + max(6.0 * shape.spread, least) * np.array([-1.0, 1.0]))
    margin = 1e-9 * (min(high, ceiling) - max(low, floor)) * (not shape.logarithmic)  # models reject the very limit
    return max(low, floor + margin), min(high, ceiling - margin)


def _flat(values: Floats, logarithmic: Flags) -> Floats:
    return np.where(logarithmic, np.log(np.maximum(values, 1e-300)), values)
