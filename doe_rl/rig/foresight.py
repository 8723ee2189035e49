"""What the model expects, set against what the rig reads."""

import math

import numpy as np

from doe_rl.rig.history import History
from doe_rl.rig.limits import out_of_range
from doe_rl.rig.setup import Values
from doe_rl.support.arrays import Floats
from doe_rl.tracking.belief import Estimate
from doe_rl.tracking.prior import Prior

_MATERIALS = 24
_MARGIN = 4.0  # noise sds; a forecast carries the noise of two readings
_CONTRADICTION = 5.0  # sds of chi-square
_OUTLIER = 8.0  # noise sds
_OUTSIDE_PRIOR = 3.0


class Foresight:
    """Forecasts of the next reading: the last one, plus the change that each of some believed materials would show."""

    def __init__(self, history: History, estimate: Estimate) -> None:
        self._history, self._setup, self._estimate = history, history.setup, estimate
        draws = np.random.default_rng(0).standard_normal((_MATERIALS // 2, len(estimate.centre)))
        standard = estimate.centre + np.vstack([0.0 * draws[:1], draws, -draws]) @ estimate.factor.T
        self._materials = estimate.prior.to_parameters(standard)

    def overload(self, inputs: Floats) -> str | None:
        """Words for a limit that an output may pass on the way to `inputs` [I]."""
        setup = self._setup
        if not any(np.isfinite(setup.channels[name].limits or []).any() for name in setup.sensors):
            return None
        if not len(forecasts := self._forecasts(inputs)):
            return "the model fails there for every material that the readings allow"
        margin = _MARGIN * np.nan_to_num(setup.experiment.noise_sd, posinf=0.0)
        ends = (setup.to_rig(inputs, end) for end in (forecasts.min(axis=0) - margin, forecasts.max(axis=0) + margin))
        breaches = (out_of_range(setup, {name: end[name] for name in setup.sensors}) for end in ends)
        return next((f"the forecast of {breach}" for breach in breaches if breach), None)

    def breakage(self, values: Values) -> str | None:
        """Words for a load that has vanished where unloading cannot explain it."""
        setup, (inputs, readings) = self._setup, self._setup.to_model(values)
        for name in setup.sensors:
            if not (share := setup.channels[name].breaks_below):
                continue
            column = setup.experiment.output_names.index(name)
            peak = np.abs(np.nan_to_num(self._history.arrays()[1][:, column])).max(initial=0.0)
            if not abs(readings[column]) < share * peak or not len(forecasts := self._forecasts(inputs)[:, column]):
                continue
            least = max(forecasts.min(), -forecasts.max(), 0.0)
            if least - abs(readings[column]) > max(share * peak, 2.0 * _MARGIN * setup.experiment.noise_sd[column]):
                return f"{name} fell to {setup.show(name, values[name])} where it should have borne load"
        return None

    def misfit(self) -> tuple[float, int | None]:
        """The residuals' size in noise sds; and the worst reading, if chance and a rough noise.sd cannot explain it."""
        experiment, (inputs, readings) = self._setup.experiment, self._history.arrays()
        if not (count := np.isfinite(readings).sum()):
            return 0.0, None
        residuals = (readings - experiment.model.simulate_many(self._materials[:1], inputs)[0]) / experiment.noise_sd
        sizes = np.where(np.isfinite(readings), np.nan_to_num(np.abs(residuals), nan=1e100), 0.0)
        ratio = math.sqrt(np.square(sizes).sum() / count)
        explained = ratio**2 < max(2.0, 1.0 + _CONTRADICTION * math.sqrt(2.0 / count)) and sizes.max() < _OUTLIER
        return ratio, None if explained else int(sizes.max(axis=1).argmax()) + 1

    def outside(self, prior: Prior) -> list[str]:
        """The parameters believed to lie where training on `prior` hardly went."""
        return [
            name
            for name, value in self._estimate.mean.items()
            if abs((shape := prior.distributions[name]).to_gaussian(value) - shape.centre)
            > _OUTSIDE_PRIOR * shape.spread
        ]

    def _forecasts(self, inputs: Floats) -> Floats:
        """[K, O] for the materials at which the model works."""
        applied, readings = self._history.arrays()
        outputs = self._setup.experiment.model.simulate_many(self._materials, np.vstack([applied, inputs]))
        outputs = outputs[np.isfinite(outputs[:, -1]).all(axis=1)]
        return outputs[:, -1] + (np.nan_to_num(readings[-1] - outputs[:, -2]) if len(applied) else 0.0)
