"""The driver of a dry run: a perfect machine holding the prior's central material."""

import math

import numpy as np

from doe_rl.rig.drivers.base import Driver
from doe_rl.rig.setup import Setup, Values


class RehearsalDriver(Driver):
    def __init__(self, setup: Setup) -> None:
        self._setup, prior = setup, setup.experiment.prior
        self._parameters = prior.to_parameters(np.zeros((1, len(prior))))
        self._inputs: list[np.ndarray] = []
        self._values = setup.at_rest()

    def read(self) -> Values:
        return dict.fromkeys(self._setup.channels, math.nan) | self._setup.to_driver(self._values)

    def move(self, setpoints: Values, seconds: float) -> None:
        setup = self._setup
        self._inputs.append(setup.to_model(self._values | setup.from_driver(setpoints))[0])
        outputs = setup.experiment.model.simulate_many(self._parameters, self._inputs)[0, -1]
        self._values = setup.to_rig(self._inputs[-1], outputs)

    def stop(self) -> None:
        """There is nothing to stop."""
