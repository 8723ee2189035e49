"""From differences in the outputs' units to residuals whose stated noise is independent and of size 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from doe_rl.calibration.fitted.series import OutputSeries
from doe_rl.inference.likelihood import Likelihood
from doe_rl.support.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Whitening:
    """A sensor's offset enters linearly, so its best value is taken out here and no search has to find it."""

    series: Sequence[OutputSeries]
    sd: Floats  # [N]
    weights: Floats  # [N]
    offset: Flags  # [O]
    shape: Likelihood  # for its correlation
    root: Floats | None  # [N, N] or [N]; it replaces `sd` and `shape`

    def __call__(self, values: Floats) -> Floats:
        """[..., N]"""
        scaled = self.scale(values)
        for series in self.with_offsets:
            scaled[..., series.place] -= self._offset(scaled, series)[..., None] * self._unit_offset[series.place]
        return scaled

    def scale(self, values: Floats) -> Floats:
        """As a call, but leaving the offsets in."""
        if self.root is not None and self.root.ndim == 2:
            return scipy.linalg.solve_triangular(self.root, values.T, lower=True, check_finite=False).T
        scaled = values / (self.sd if self.root is None else self.root)
        if self._is_correlated:
            for _, output, rows, place in self.series:
                scaled[..., place] = self.shape.decorrelate(scaled[..., place], output, np.flatnonzero(rows))
        return scaled

    def offsets(self, values: Floats) -> Floats:
        """The offsets [K, ...] that best explain `values` [..., N], one for each series `with_offsets`."""
        scaled = self.scale(values)
        return np.array([self._offset(scaled, series) for series in self.with_offsets])

    def offset_precision(self, series: OutputSeries) -> float:
        """One over the variance of its offset, if the curve were known and the noise as stated."""
        return float(self._unit_offset[series.place] ** 2 @ self.weights[series.place]) or 1e-300

    @cached_property
    def with_offsets(self) -> list[OutputSeries]:
        return [series for series in self.series if self.offset[series.output]]

    @cached_property
    def _is_correlated(self) -> bool:
        return self.root is None and bool(self.shape.correlation.any())

    def _offset(self, scaled: Floats, series: OutputSeries) -> Floats:
        pattern = self._unit_offset[series.place] * self.weights[series.place]
        return scaled[..., series.place] @ pattern / self.offset_precision(series)

    @cached_property
    def _unit_offset(self) -> Floats:
        return self.scale(np.ones(len(self.sd)))
