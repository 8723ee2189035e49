"""What every calibration method returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from doe_rl.calibration.conclusions.batch import Batch
from doe_rl.calibration.conclusions.deferred import deferred
from doe_rl.calibration.conclusions.entry import entry
from doe_rl.calibration.conclusions.noise import root_mean_square
from doe_rl.calibration.conclusions.specimens import Offsets, describe_batch, describe_specimens, find_offsets
from doe_rl.calibration.fitted.series import OutputSeries
from doe_rl.calibration.fitted.task import Task
from doe_rl.inference.posterior import Mode, Posterior
from doe_rl.inference.space import Space
from doe_rl.support.arrays import Floats
from doe_rl.support.notices import kind_of

PATHS = ("file", "files", "command")


@dataclass(frozen=True, eq=False)
class Fit:
    """Users get it as a `Calibration`, which can also predict."""

    task: Task
    estimate: Posterior
    calls: int  # simulations of all the records
    warnings: tuple[str, ...] = ()
    samples: Mapping[str, Floats] | None = None  # posterior draws, by parameter
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # a method's own figures, for the JSON
    files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)  # writers of further results, by name
    held: tuple[str, ...] = ()  # unknowns that stayed at the prior's centre
    batch: Batch | None = None
    derived: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # {name: {value, low, high, unit, ...}}

    @classmethod
    def pending(cls, task: Task, space: Space, point: Floats, finish: Callable[[Task], "Fit"]) -> Self:
        """The best values and their curves now, and all else when it is asked for. On short tests that takes longer."""
        whole = cache(lambda: finish(replace(task)))  # with scratch arrays of its own, for any thread
        estimate = deferred(Posterior, lambda: whole().estimate, prior=space.prior, space=space, point=point)
        return deferred(cls, whole, task=task, estimate=estimate)

    @property
    def method(self) -> str:
        return self.task.settings.method

    @cached_property
    def parameters(self) -> Floats:
        """All the model's parameters [M]."""
        return self.task.prior.complete(self.estimate.mean)

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        return self.estimate.in_space(self.task.space).modes

    @cached_property
    def offsets(self) -> Offsets:
        return find_offsets(self.task, self.estimate.in_space(self.task.space).point)

    @cached_property
    def curves(self) -> list[Floats]:
        """The fitted outputs [T, O] of each record, as its sensors would read them."""
        task = self.task
        return [
            (record.model or task.model).simulate(task.parameters_of(index, self.parameters), record.inputs) + offset
            for index, (record, offset) in enumerate(zip(task.records, np.nan_to_num(self.offsets.values), strict=True))
        ]

    @cached_property
    def errors(self) -> Floats:
        """Reading minus model [N], in the outputs' units. A bound that the model keeps gives 0."""
        return self.task.errors(self.curves)

    @property
    def rows(self) -> int:
        return sum(int((~np.isnan(record.readings)).any(axis=1).sum()) for record in self.task.records)

    @cached_property
    def rmse_unit(self) -> str:
        return self.task.model.outputs[min(series.output for series in self.task.series)].unit

    @property
    def rmse(self) -> float:
        """Unweighted, over the readings of the first fitted output and of any others in its unit."""
        return self._rmse_of(self.task.series) or 0.0

    @property
    def correlation(self) -> Floats:
        """[P, P] in the prior's Gaussian coordinates."""
        covariance = self.estimate.gaussian()[1]
        spread = np.maximum(np.sqrt(np.diag(covariance)), 1e-150)
        return np.clip(covariance / np.outer(spread, spread), -1.0, 1.0)

    def summary(self) -> dict[str, Any]:
        """Everything that `calibrate --json` prints."""
        task, names = self.task, self.task.prior.names
        specimens = describe_specimens(task, self.batch, self.modes[0], self.offsets)
        fits = [
            {
                "source": task.records[series.record].source,
                "output": task.model.outputs[series.output].name,
                "unit": task.model.outputs[series.output].unit,
                "rows": int(series.rows.sum()),
                "rmse": root_mean_square(self.errors[series.place]),
            }
            for series in task.series
        ]
        return {
            "model": task.model.name,
            "model_table": {key: value for key, value in task.model.options.items() if key not in PATHS},
            "method": self.method,
            "seed": task.seed,
            "parameters": {
                name: {**entry(item["value"], item["low"], item["high"], item["unit"]), "note": item["note"]}
                for name, item in self.estimate.summary().items()
            },
            "fixed": dict(task.prior.fixed),
            "derived": dict(self.derived),
            "batch": self.batch and describe_batch(task, self.batch, self.estimate, self.offsets),
            "specimens": [
                {"source": record.source, "rmse": self._rmse_of(group), **described}
                for record, group, described in zip(task.records, task.series_by_record, specimens, strict=True)
            ],
            "correlations": {
                name: dict(zip(names, row, strict=True))
                for name, row in zip(names, self.correlation.tolist(), strict=True)
            },
            "rmse": self.rmse,
            "rmse_unit": self.rmse_unit,
            "rows": self.rows,
            "fits": fits,
            "model_calls": self.calls,
            "details": dict(self.details),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "notices": [{"kind": kind_of(text), "text": text} for text in self.warnings],
        }

    def _rmse_of(self, series: Sequence[OutputSeries]) -> float | None:
        outputs, unit = self.task.model.outputs, self.rmse_unit
        alike = [self.errors[item.place] for item in series if outputs[item.output].unit == unit]
        return root_mean_square(np.concatenate(alike)) if alike else None

    def __repr__(self) -> str:
        figures = f"rmse={self.rmse:.4g}, {self.estimate!r}, {len(self.warnings)} warnings"
        return f"{type(self).__name__}({self.method!r}, {figures})"
