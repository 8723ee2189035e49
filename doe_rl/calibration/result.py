"""What `calibrate` returns."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Self

from doe_rl.calibration.conclusions.completion import with_batch, with_remarks
from doe_rl.calibration.conclusions.fit import PATHS, Fit
from doe_rl.calibration.fitted.task import Task
from doe_rl.calibration.prediction.forecast import Band, Forecast, Loading
from doe_rl.calibration.prediction.mode import with_prior
from doe_rl.calibration.prediction.predictive_band import make_forecast


class Calibration(Fit):
    """Fitted parameters, and how far to trust them.

    Public: `estimate`, `derived`, `rmse`, `rows`, `warnings`, `notes`, `samples`, `calls`, `method`, `predict` and
    `summary`. Each warning is a string with a `kind`.

    `estimate.mean` and `rmse` are ready at once. A shipped model's intervals and warnings wait for their first use.
    """

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(**{item.name: getattr(fit, item.name) for item in fields(fit)})

    @classmethod
    def completing(cls, fit: Fit) -> Self:
        """A method's `fit`, with the batch and the remarks."""

        def finish(task: Task) -> Fit:
            return with_remarks(with_batch(replace(fit, task=task)))

        # The files of a user's own model may be gone or changed later.
        if (space := fit.estimate.space) is None or fit.task.model.options.keys() & PATHS:
            return cls.of(finish(fit.task))
        return cls.pending(fit.task, space, fit.estimate.point, finish)

    def predict(self, loading: Loading, level: float = 0.95) -> Band:
        """The response of a new specimen, with a band that should hold the share `level` of its readings.

        `loading` is a lab file, a loading table, inputs [T, n_in], or a tuple of inputs and readings.
        """
        return self.forecast.predict(loading, level)

    @cached_property
    def mode(self) -> Fit:
        """This fit with the prior weighed in."""
        return with_prior(self)

    @cached_property
    def forecast(self) -> Forecast:
        return make_forecast(self, self.mode)
