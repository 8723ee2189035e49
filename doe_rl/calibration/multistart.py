"""Local searches from several starts, on fewer rows where the record is long."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from doe_rl.calibration.descent import Minimum, trust_region
from doe_rl.calibration.task import Task
from doe_rl.support.arrays import Floats, Ints
from doe_rl.support.errors import ModelError

Descent = Callable[[Task, Floats], Minimum]

_START_SPREAD = 1.5  # prior standard deviations
_REDRAWS = 20
_SKETCH_BLOCKS = 100
_SKETCH_ERROR = 0.01  # of the model's range
_CONTENDER = 1.25  # times the lowest cost


class Start(NamedTuple):
    task: Task
    descend: Descent
    number: int
    seed: tuple[int, int]


def run_start(start: Start) -> tuple[Minimum, int]:
    """One local search, and the model calls it took. It depends on its argument alone, so it may run anywhere."""
    task, generator = start.task, np.random.default_rng(start.seed)
    before, chosen = task.calls, _chosen_points(task)
    for attempt in range(_REDRAWS):
        drawn = task.space.from_standard(_START_SPREAD * generator.standard_normal(len(task.prior)))
        minimum = start.descend(task, chosen[start.number] if attempt == 0 and start.number < len(chosen) else drawn)
        if minimum.cost < np.inf:
            break
    return minimum, task.calls - before


def search(task: Task, descend: Descent) -> list[Minimum]:
    """The minima that `settings.starts` searches find, best first, without repeats or those far worse."""
    rough = replace(sketch(task), calls=0)
    starts = [Start(rough, descend, number, (task.seed, number)) for number in range(task.settings.starts)]
    minima, calls = zip(*map(run_start, starts), strict=True)
    task.calls += sum(calls)
    found = _contenders(rough, list(minima))
    if rough.records is not task.records:
        found = _contenders(task, [descend(task, minimum.point) for minimum in found])
    return found


def search_from(task: Task, point: Floats) -> list[Minimum]:
    """The minimum nearest to `point`."""
    return _contenders(task, [trust_region(task, point)])


def sketch(task: Task, blocks: int = _SKETCH_BLOCKS) -> Task:
    """The task on a few hundred rows per record, if the model gives the same curve on those. Otherwise `task`."""
    longest = max(len(record.inputs) for record in task.records)
    if task.noise_root is not None or longest < 20 * blocks:
        return task
    kept = [_outline(record.inputs, record.readings, blocks) for record in task.records]
    records = tuple(
        replace(record, inputs=record.inputs[rows], readings=record.readings[rows])
        for record, rows in zip(task.records, kept, strict=True)
    )
    centre = task.space.parameters(_chosen_points(task)[0])[None]
    task.calls += 2
    for record, short, rows in zip(task.records, records, kept, strict=True):
        full, thin = (task.model.simulate_many(centre, item.inputs)[0] for item in (record, short))
        if not (np.abs(full[rows] - thin) <= _SKETCH_ERROR * np.ptp(thin, axis=0)).all():
            return sketch(task, 8 * blocks)
    rough = replace(task, records=records, noise_sd=task.sd, unfitted=(), calls=0)
    # Fewer readings of less noise weigh as much against the prior.
    return replace(rough, noise_sd=task.sd * np.sqrt(len(rough.readings) / len(task.readings)))


def _outline(inputs: Floats, readings: Floats, blocks: int) -> Ints:
    """Each input's extremes within each block of rows, and evenly spread readings of each output."""
    size = max(1, len(inputs) // blocks)
    grouped = inputs[: len(inputs) // size * size].reshape(-1, size, inputs.shape[1])
    lowest, highest = grouped.argmin(axis=1), grouped.argmax(axis=1)
    turns = np.concatenate([lowest, highest], axis=1)
    rows = [(turns + size * np.arange(len(grouped))[:, None]).ravel(), np.array([len(inputs) - 1])]
    for present in ~np.isnan(readings.T):
        found = np.flatnonzero(present)
        rows.append(found[:: max(1, len(found) // blocks)])
    return np.unique(np.concatenate(rows))


def _chosen_points(task: Task) -> list[Floats]:
    """The guess, the prior's centre, and that centre with its thresholds lowered."""
    centre, onsets = np.zeros(len(task.prior)), np.array([item.onset for item in task.prior.parameters])
    points = [task.guess, centre, centre - 2.0 * onsets if onsets.any() else None]
    return [task.space.clip(point) for point in points if point is not None]


def _contenders(task: Task, minima: list[Minimum]) -> list[Minimum]:
    lowest = min(minimum.cost for minimum in minima)
    if lowest == np.inf:
        centre = task.space.parameters(_chosen_points(task)[0])
        for record in task.records:
            try:
                task.model.simulate(centre, record.inputs)
            except ModelError as error:
                raise ModelError(f"{record.source}: no start could be simulated. {error} Check the units.") from None
        raise ModelError("No start gave a finite error. Check the readings' units, and the priors.")
    floor = float(task.loss(np.full(len(task.readings), task.resolution)))
    margin = max(_CONTENDER, 1.0 + 10.0 / len(task.readings))
    close = [minimum for minimum in minima if minimum.cost <= margin * lowest + floor]
    # Of equally good fits, such as those that swap two backstresses, the one nearest the prior comes first.
    close.sort(key=lambda item: (max(item.cost, (1.0 + 1e-5) * lowest + floor), item.point @ item.point))
    jacobian, distinct = task.linearise(close[0].point)[1], close[:1]
    for minimum in close[1:]:
        if not any(_one_valley(minimum, other, jacobian, floor) for other in distinct):
            distinct.append(minimum)
    return distinct


def _one_valley(first: Minimum, second: Minimum, jacobian: Floats, floor: float) -> bool:
    """Whether two minima differ only along directions that the data hardly see."""
    step = first.point - second.point
    if abs(first.cost - second.cost) > 1e-4 * second.cost + floor:
        return bool(np.abs(step).max() < 0.01)
    return bool(np.sum((step @ jacobian) ** 2) <= 1e-3 * (step @ step) * np.sum(jacobian**2) / len(step) + floor) or (
        np.abs(step).max() < 0.05
    )
