"""What every calibration method is given: a prior, records and settings, as residuals and their derivatives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from doe_rl.calibration.fitted.deviance import Deviance
from doe_rl.calibration.fitted.series import OutputSeries, find_series, reading_weights
from doe_rl.calibration.fitted.whitening import Whitening
from doe_rl.calibration.settings import OFFSET, CalibrationSettings
from doe_rl.calibration.uncertainty.campaign import BATCH_VALUES
from doe_rl.data.record import Record
from doe_rl.data.settings import DataSettings
from doe_rl.inference.families import BERNOULLI
from doe_rl.inference.likelihood import Likelihood
from doe_rl.inference.prior import Prior
from doe_rl.inference.space import Space, make_space
from doe_rl.inference.trackers.base import TrackerSettings
from doe_rl.models.base import Model
from doe_rl.models.derived import Quantity
from doe_rl.models.engine import advance
from doe_rl.support.arrays import Flags, Floats, Ints, as_floats
from doe_rl.support.compiling import inner_kernel
from doe_rl.support.errors import UserError


class Anchor(NamedTuple):
    """A Gaussian of points that takes the prior's place."""

    centre: Floats  # [P]
    sd: Floats  # [P]


def _silent(message: str) -> None:
    pass


@dataclass(eq=False)
class Task:
    """A fitting problem. Its N readings are those that are not NaN, ordered by record, then output, then row.

    Each of its R records is one specimen. Points [P] are in the coordinates of `space`. A residual is
    (reading - model) / noise; it is NaN where the model fails. `calls` counts simulations of all the records, with or
    without derivatives.

    Where the fit is not `least_squares`, the cost is a `Deviance`, and `linearise` has N further equations.
    """

    prior: Prior
    records: tuple[Record, ...]
    noise: Likelihood
    settings: CalibrationSettings
    seed: int = 0
    tracker: TrackerSettings = field(default_factory=TrackerSettings)
    noise_root: Floats | None = None  # a given covariance's lower Cholesky factor [N, N], or its diagonal [N]
    inflation: Floats | float = 1.0  # [O] each reading counts one over this many times
    expected: tuple[
        Floats, ...
    ] = ()  # per record, the outputs [T, O] that set the size of the noise; else the readings
    guess: Floats | None = None  # the first start, in place of the prior's centre
    shifts: Floats | None = None  # [R, P] from the batch's point to each specimen's
    anchor: Anchor | None = None
    size_fitted: bool = False  # to more records than these, so that a `Deviance` keeps it
    doubt: float = 1.0  # widens the prior, where that is weighed in
    unfitted: tuple[Floats, ...] = ()  # per record, the readings [T, O] of redundant outputs
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    data: DataSettings = field(default_factory=DataSettings)  # how the files were read
    defaults: Mapping[str, float] = field(default_factory=dict)  # for inputs that a file does not state
    progress: Callable[[str], None] = field(default=_silent)
    calls: int = 0

    @property
    def model(self) -> Model:
        return self.prior.model

    @cached_property
    def space(self) -> Space:
        return make_space(self.prior, self.settings.bounds)

    @cached_property
    def series(self) -> list[OutputSeries]:
        return find_series(self.records)

    @cached_property
    def series_by_record(self) -> list[list[OutputSeries]]:
        groups: list[list[OutputSeries]] = [[] for _ in self.records]
        for series in self.series:
            groups[series.record].append(series)
        return groups

    @cached_property
    def places(self) -> list[slice]:
        """Where each record's readings lie."""
        return [slice(group[0].place.start, group[-1].place.stop) for group in self.series_by_record]

    @cached_property
    def readings(self) -> Floats:
        """[N]"""
        return self.gather([record.readings for record in self.records])

    @cached_property
    def bounds(self) -> Floats:
        """[2, N] the readings' lows and highs."""
        return self.gather([np.array([x.readings] * 2) if x.bounds is None else x.bounds for x in self.records])

    @property
    def has_bounds(self) -> bool:
        return any(record.bounds is not None for record in self.records)

    @cached_property
    def least_squares(self) -> bool:
        return self.noise.is_gaussian and not self.has_bounds

    @cached_property
    def likelihood(self) -> Likelihood:
        """`noise`, with 1 % of the readings' spread for an output that has none. That weighs it against the others."""
        sd = as_floats(self.noise.sd)
        for output in np.flatnonzero(~self.noise.measured).tolist():
            values = self.readings[self.of_output(output)]
            sd[output] = 0.01 * values.std() if len(values) and values.std() > 0.0 else 1.0
        return replace(self.noise, sd=sd)

    @property
    def inflations(self) -> Floats:
        """[O]"""
        return self.inflation * np.ones(len(self.noise.sd))

    @property
    def sd(self) -> Floats:
        """[O] of normal noise, inflated, where the output is small."""
        return self.likelihood.sd * np.sqrt(self.inflation)

    @cached_property
    def outputs(self) -> Ints:
        """[N] which output each reading is of."""
        return np.concatenate([np.full(item.length, item.output) for item in self.series])

    @cached_property
    def reading_sd(self) -> Floats:
        """[N]"""
        if self.noise.is_plain or not (self.expected or self.noise.is_gaussian):
            return self.sd[self.outputs]
        tables = self.expected or [record.readings for record in self.records]
        return self.gather([self.likelihood.spread(table) * np.sqrt(self.inflation) for table in tables])

    @cached_property
    def weights(self) -> Floats:
        """Each equation's weight in the sum of errors, with mean 1."""
        if not self.least_squares:
            return np.ones(2 * len(self.readings))
        return reading_weights(self.records, self.series, self.settings.weighting)

    @cached_property
    def resolution(self) -> float:
        """Residuals below this are the model's own rounding and integration error."""
        size = math.sqrt(np.mean(self.whitening.scale(self.readings) ** 2)) if self.least_squares else 1.0
        return 1e-6 * size or 1e-100

    @cached_property
    def own(self) -> Flags:
        """[P] the unknowns of which each specimen has its own value."""
        return np.isin(self.prior.names, self.settings.per_specimen) & (len(self.records) > 1)

    @cached_property
    def offset(self) -> Flags:
        """[O] the outputs whose sensor has an unknown offset in each test."""
        names = {*self.settings.per_specimen} - {*self.model.parameter_names}
        return np.array([name + OFFSET in names for name in self.model.output_names])

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(self.series, self.reading_sd, self.weights, self.offset, self.noise, self.noise_root)

    @cached_property
    def deviance(self) -> Deviance:
        """Raises for settings that only least squares can honour."""
        asked = {
            "calibration.covariance": self.noise_root is not None,
            "calibration.error": self.settings.error != "squared",
            "calibration.weighting": self.settings.weighting != "rows",
            "An offset in calibration.per_specimen": self.offset.any(),
            "noise.correlation": self.noise.correlation.any(),
        }
        for key in filter(asked.get, asked):
            raise UserError(f"{key} needs exact readings with normal noise of a stated size. Remove it.")
        for record in self.records:
            self.likelihood.require_possible(record.readings, record.source)
        fitted = (
            self.outputs[:0] if self.noise_is_given or self.size_fitted or self.own.any() else np.unique(self.outputs)
        )
        groups = as_floats(np.equal.outer(self.outputs, fitted))
        return Deviance(self.noise.family, self.bounds, groups, 1.0 / self.inflations[self.outputs])

    @cached_property
    def specimens(self) -> list["Task"]:
        """A task for each record alone, with the noise and weights that it has here, and no prior."""
        alone = replace(
            self.changed(use_prior=False), noise=self.likelihood, size_fitted=True, shifts=None, unfitted=()
        )
        tasks = []
        for index, (record, place) in enumerate(zip(self.records, self.places, strict=True)):
            root = None if self.noise_root is None else self.noise_root[(place,) * self.noise_root.ndim]
            task = replace(alone, records=(record,), noise_root=root, expected=self.expected[index : index + 1])
            task.space, task.least_squares = self.space, self.least_squares
            task.weights = self.weights[self._equations_of(place)]
            tasks.append(task)
        return tasks

    @property
    def noise_is_given(self) -> bool:
        """Whether no size is left to estimate from the residuals."""
        sizeless = bool(self.noise.size_outputs) or self.noise.family.shape == BERNOULLI
        return self.settings.noise == "given" or self.noise_root is not None or sizeless

    @property
    def spare_share(self) -> float:
        """The share of the noise's squared error that a fit leaves, less a little for not knowing the noise."""
        return max(1.0 - (len(self.prior) + 2) / len(self.readings), 0.1)

    def of_output(self, output: int) -> Flags:
        """Which readings [N] are of this output."""
        return self.outputs == output

    def gather(self, tables: list[Floats]) -> Floats:
        """The values [..., N] at the readings, from one table [..., T, O] per record."""
        return np.concatenate([tables[item.record][..., item.output][..., item.rows] for item in self.series], axis=-1)

    def errors(self, curves: list[Floats]) -> Floats:
        """[N] from one table [T, O] per record to the nearest value that each reading allows."""
        values = self.gather(curves)
        return np.clip(values, *self.bounds) - values

    @property
    def sizes(self) -> Floats:
        """[N] the noise's, in its family's own measure, once the curves are `expected`."""
        return self._medians_and_sizes(list(self.expected))[1]

    def standardised(self, errors: Floats) -> Floats:
        """The z [N] of `errors` [N] in the noise's family."""
        return self.noise.family.standardise(self.readings, self.readings - errors, self.sizes)

    def whiten(self, values: Floats) -> Floats:
        """`values` [..., N] over the noise, without what the sensors' offsets explain."""
        return self.whitening(values)

    def parameters_of(self, index: int, parameters: Floats) -> Floats:
        """One specimen's parameters [..., M], where the batch has `parameters`."""
        if self.shifts is None:
            return parameters
        return self.space.parameters(self.space.clip(self.space.point(parameters) + self.shifts[index]))

    def simulate(self, parameters: Floats) -> list[Floats]:
        """Each record's outputs [B, T, O], for sets [B, M] of all the model's parameters."""
        self.calls += len(parameters)
        return [
            (record.model or self.model).simulate_many(self.parameters_of(index, parameters), record.inputs)
            for index, record in enumerate(self.records)
        ]

    def predict(self, parameters: Floats) -> Floats:
        """The model's values [B, N] at the readings, for sets [B, M] of all its parameters."""
        return self.gather(self.simulate(parameters))

    def residuals(self, points: Floats) -> Floats:
        """[B, N] at `points` [B, P]."""
        return self.whiten(self.readings - self.predict(self.space.parameters(points)))

    def differentiate(self, point: Floats) -> Floats:
        """[P + 1, N] in the outputs' units: the derivatives of the model's values, and then reading minus model."""
        columns = np.empty((len(point) + 1, len(self.readings)))
        if not self._advance(point):
            return np.full(columns.shape, np.nan)
        for series in self.series:
            outputs, d_outputs = self._scratch[series.record]
            _fill_columns(outputs, d_outputs, series.output, series.rows, self.readings, series.place.start, columns)
        return columns

    def linearise(self, point: Floats) -> tuple[Floats, Floats]:
        """The residuals [N], and the derivatives [P, N] of the model's values over the noise.

        The derivatives by the shared unknowns leave out what differences between the specimens' own could mimic.
        """
        return self.linearise_with_cost(point)[:2]

    def linearise_with_cost(self, point: Floats) -> tuple[Floats, Floats, float]:
        if (key := point.tobytes()) not in self._latest:  # a fit's last point is asked for again and again
            if self.least_squares:
                columns = self.whiten(self.differentiate(point))
                cost = float(self.loss(columns[-1]))
            else:
                columns, cost = self._score(point)
            if self.settings.per_specimen and self.own.any() and np.isfinite(cost):
                places = [self._equations_of(place) for place in self.places]
                _leave_out_differences(columns[:-1], self.own, places, self.weights)
            self._latest.clear()
            self._latest[key] = columns[-1], columns[:-1], cost
        return self._latest[key]

    def misfits(self, points: Floats) -> Floats:
        """The readings' part [B] of the cost, at `points` [B, P]."""
        if self.least_squares:
            return self.loss(self.residuals(points))
        return self.deviance.costs(*self._medians_and_sizes(self.simulate(self.space.parameters(points))))

    def expecting(self, point: Floats) -> "Task":
        """With the noise's size that goes with the curves at `point`."""
        curves, variances = (
            [curve[0] for curve in self.simulate(self.space.parameters(point)[None])],
            np.ones(len(self.sd)),
        )
        if not (self.least_squares or self.noise_is_given):
            fitted = np.unique(self.outputs)
            deviance = replace(self.deviance, groups=as_floats(np.equal.outer(self.outputs, fitted)))
            variances[fitted] = deviance.factors(*self._medians_and_sizes(curves)) ** 2
        return replace(self, expected=tuple(curves), noise=self.likelihood.inflated(variances))

    def inflated(self, variances: Floats | float) -> "Task":
        """As if each output's readings were fewer, by the factors `variances` [O]."""
        return replace(self, noise=self.likelihood, inflation=self.inflation * variances)

    def loss(self, residuals: Floats) -> Floats:
        """The weighted sum [...] of squared, or twice the absolute, `residuals` [..., N]."""
        if self.settings.error == "squared":
            return (residuals * residuals) @ self.weights
        return 2.0 * np.hypot(residuals, self.resolution) @ self.weights

    def cost_scale(self, cost: float) -> float:
        """What a change in `cost` is small or large against. A deviance has no zero of its own."""
        return cost if self.least_squares else float(len(self.readings))

    @cached_property
    def least_loss(self) -> float:
        """That of a perfect fit, at the model's resolution."""
        return float(self.loss(np.full(len(self.weights), self.resolution)))

    def restraint(self, point: Floats) -> tuple[Floats, Floats]:
        """How far [P] `point` lies from the prior's centre, in standard deviations, and the derivatives [P, P]."""
        if self.anchor is not None:
            return (point - self.anchor.centre) / self.anchor.sd, np.diag(1.0 / self.anchor.sd)
        standard, slopes = self.space.standard(point)
        return standard / self.doubt, slopes / self.doubt

    def costs(self, points: Floats) -> Floats:
        """What a fit minimises [B], at `points` [B, P]; infinite where the model fails."""
        size = max(1, BATCH_VALUES // sum(record.readings.size for record in self.records))
        costs = np.concatenate([self.misfits(points[i : i + size]) for i in range(0, len(points), size)])
        if self.settings.use_prior:
            prior = self.prior.compiled
            standard = np.linalg.solve(prior.factor, (self.space.gaussian(points)[0] - prior.centre).T)
            costs = costs + np.sum(standard**2, axis=0) / self.doubt**2
        return np.where(np.isnan(costs), np.inf, costs)

    def changed(self, **settings: Any) -> "Task":
        """A copy with other calibration settings, and no calls yet."""
        return replace(self, settings=self.settings.model_copy(update=settings), calls=0)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)} | {"progress": _silent}

    def _advance(self, point: Floats) -> bool:
        """Fill the scratch arrays, and say whether the model got through."""
        self.calls += 1
        parameters = self.space.parameters(point)
        directions = self.space.directions(parameters)
        for index, (record, (outputs, d_outputs)) in enumerate(zip(self.records, self._scratch, strict=True)):
            model, own = record.model or self.model, self.parameters_of(index, parameters)
            seeds = directions if own is parameters else self.space.directions(own)
            state, d_state = model.initial_state.copy(), np.zeros((len(point), len(model.initial_state)))
            failed = advance(model.compiled, own, state, record.inputs, outputs, seeds, d_state, d_outputs)
            model.pass_on_interrupt()
            if failed:
                return False
        return True

    def _score(self, point: Floats) -> tuple[Floats, float]:
        deviance = self.deviance
        if not self._advance(point):
            return np.full((len(point) + 1, len(self.weights)), np.nan), math.nan
        curves, slopes = [x for x, _ in self._scratch], [x.transpose(1, 0, 2) for _, x in self._scratch]
        with np.errstate(all="ignore"):
            size_slopes = self.gather(list(map(self.likelihood.size_slopes, curves, slopes)))
            return deviance.equations(*self._medians_and_sizes(curves), self.gather(slopes), size_slopes)

    def _medians_and_sizes(self, curves: list[Floats]) -> tuple[Floats, Floats]:
        return self.gather(curves), self.gather([self.likelihood.size(curve) for curve in curves])

    def _equations_of(self, place: slice) -> Any:
        """Where those of some readings lie."""
        return place if self.least_squares else np.r_[place, np.r_[place] + len(self.readings)]

    @cached_property
    def _latest(self) -> dict[bytes, tuple[Floats, Floats, float]]:
        return {}

    @cached_property
    def _scratch(self) -> list[tuple[Floats, Floats]]:
        """Per record: outputs [T, O] and their derivatives [T, P, O]."""
        shapes = [record.readings.shape for record in self.records]
        return [(np.zeros((rows, width)), np.zeros((rows, len(self.prior), width))) for rows, width in shapes]


@inner_kernel
def _fill_columns(
    outputs: Floats, d_outputs: Floats, output: int, rows: Flags, readings: Floats, place: int, columns: Floats
) -> None:
    """One series' part of `Task.differentiate`, from `place` on."""
    for row in range(len(rows)):
        if rows[row]:
            for unknown in range(len(columns) - 1):
                columns[unknown, place] = d_outputs[row, unknown, output]
            columns[-1, place], place = readings[place] - outputs[row, output], place + 1


def _leave_out_differences(jacobian: Floats, own: Flags, places: list[Any], weights: Floats) -> None:
    """Remove from the shared rows of `jacobian` [P, N] their regression on each specimen's `own` rows.

    The regression that is common to all specimens stays, since that belongs to the batch's mean.
    """
    weighted, tether = jacobian[own] * weights, np.eye(int(own.sum()))
    products = np.array([weighted[:, place] @ jacobian[:, place].T for place in places])
    common = np.linalg.solve(products.sum(axis=0)[:, own] + len(places) * tether, products.sum(axis=0)[:, ~own])
    for place, product in zip(places, products, strict=True):
        slopes = np.linalg.solve(product[:, own] + tether, product[:, ~own])
        part = jacobian[:, place]
        part[~own] -= (slopes - common).T @ part[own]
        jacobian[:, place] = part
