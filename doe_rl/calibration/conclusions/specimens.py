"""A batch and its specimens in the parameters' own units, and the offsets of their sensors."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from doe_rl.calibration.conclusions.batch import Batch
from doe_rl.calibration.conclusions.entry import entry
from doe_rl.calibration.conclusions.linearised import noise_at
from doe_rl.calibration.fitted.task import Task
from doe_rl.calibration.settings import OFFSET
from doe_rl.inference.posterior import Mode, Posterior
from doe_rl.inference.space import Z95
from doe_rl.support.arrays import Floats

_SIDES = np.array([[0.0], [-1.0], [1.0]])


class Offsets(NamedTuple):
    """What each sensor read too much. NaN where none was fitted."""

    values: Floats  # [R, O]
    noise: Floats  # [R, O] standard deviations, if the parameters were known
    slopes: Floats  # [R, O, P] by the point

    def known(self, output: int) -> "Offsets":
        """Those of one output, in the records that measure it."""
        kept = ~np.isnan(self.values[:, output])
        return Offsets(*(array[kept, output] for array in self))


def find_offsets(task: Task, point: Floats) -> Offsets:
    shape = (len(task.records), len(task.model.outputs))
    offsets = Offsets(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros((*shape, len(point))))
    if task.offset.any():
        whitening, variance = task.whitening, noise_at(task, point).effective
        for series, row in zip(whitening.with_offsets, whitening.offsets(task.differentiate(point)), strict=True):
            place = series.record, series.output
            offsets.values[place], offsets.slopes[place] = row[-1], -row[:-1]
            offsets.noise[place] = math.sqrt(variance[series.output] / whitening.offset_precision(series))
    return offsets


def describe_batch(task: Task, batch: Batch, estimate: Posterior, offsets: Offsets) -> dict[str, Any]:
    """The mean and the scatter of each unknown and offset. A scatter that was not estimated has no interval."""
    space, point, fitted = task.space, batch.mean.point, estimate.summary()
    values, lows, highs = space.values(space.clip(point + _SIDES * Z95 * np.linalg.norm(batch.mean.factor, axis=1)))
    sizes = space.scale * np.where(space.logarithmic, values, 1.0)
    mean, scatter = {}, {}
    for index, (name, item) in enumerate(fitted.items()):
        low, high = min(lows[index], item["low"]), max(highs[index], item["high"])
        mean[name] = entry(item["value"], low, high, item["unit"])
        ends = [None, None] if batch.scatter_ends is None else (sizes * batch.scatter_ends)[:, index].tolist()
        scatter[name] = _scatter(float(sizes[index] * batch.scatter[index]), *ends, unit=item["unit"])
    for output, name, unit in _offset_names(task):
        known = offsets.known(output)
        centre, spare = float(known.values.mean()), len(known.values) - 1
        sd = float(known.values.std(ddof=1)) if spare else 0.0
        between = float(stdtrit(spare, 0.975)) * sd / math.sqrt(spare + 1) if spare else Z95 * known.noise[0]
        reach = math.hypot(between, Z95 * float(np.linalg.norm(known.slopes.mean(axis=0) @ batch.mean.factor)))
        mean[name] = entry(centre, centre - reach, centre + reach, unit)
        ends = (sd * np.sqrt(spare / chdtri(spare, [0.025, 0.975]))).tolist() if spare else [None, None]
        scatter[name] = _scatter(sd, *ends, unit=unit)
    estimated = batch.scatter_ends is not None
    return {"specimens": batch.count, "estimated": estimated, "differ": batch.differ, "mean": mean, "scatter": scatter}


def describe_specimens(task: Task, batch: Batch | None, fit: Mode, offsets: Offsets) -> list[dict[str, Any]]:
    """Each record's values of what `per_specimen` names; without that, of every unknown that may scatter."""
    space, named, specimens = task.space, bool(task.settings.per_specimen), []
    for number, record in enumerate(task.records):
        parameters: dict[str, Any] = {}
        if batch is not None and batch.centred is not None and batch.spreads is not None:
            point = batch.centred[number] if task.shifts is None else fit.point + task.shifts[number]
            rows = space.values(space.clip(point + _SIDES * Z95 * batch.spreads[number])).T
            for parameter, row, shown in zip(
                task.prior.parameters, rows, task.own if named else batch.scatter, strict=True
            ):
                parameters |= {parameter.name: entry(row[0], row[1], row[2], parameter.unit)} if shown else {}
        for output, name, unit in _offset_names(task):
            value, noise, slopes = (array[number, output] for array in offsets)
            reach = Z95 * math.hypot(noise, float(np.linalg.norm(slopes @ fit.factor)))
            parameters |= {} if math.isnan(value) else {name: entry(value, value - reach, value + reach, unit)}
        geometry = dict((record.model or task.model).geometry)
        specimens.append({"parameters": parameters, "geometry": geometry})
    return specimens


def _scatter(value: float, low: float | None, high: float | None, *, unit: str) -> dict[str, Any]:
    return {"value": value, "low": low, "high": high, "unit": unit}


def _offset_names(task: Task) -> list[tuple[int, str, str]]:
    fitted = sorted({series.output for series in task.whitening.with_offsets})
    return [(index, task.model.outputs[index].name + OFFSET, task.model.outputs[index].unit) for index in fitted]
