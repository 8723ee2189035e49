"""The interface of trackers, and their settings."""

from abc import ABC, abstractmethod
from importlib import import_module
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from doe_rl.support.arrays import Floats, Ints
from doe_rl.support.settings import Section
from doe_rl.tracking.belief import Beliefs, prior_beliefs
from doe_rl.tracking.prior import Prior
from doe_rl.tracking.problem import make_problem

TRACKERS = {
    "relinearised": ("relinearised", "RelinearisedTracker"),
    "ekf": ("extended", "ExtendedTracker"),
    "masked": ("extended", "MaskedTracker"),
    "switching": ("switching", "SwitchingTracker"),
    "joint": ("joint", "JointTracker"),
    "unscented": ("unscented", "UnscentedTracker"),
}


class TrackerSettings(Section):
    name: Literal["relinearised", "ekf", "masked", "switching", "joint", "unscented"] = "relinearised"
    mask_tolerance: PositiveFloat = 1e-3
    stay_probability: Annotated[float, Field(gt=0.0, lt=1.0)] = 0.9
    parameter_noise: NonNegativeFloat = 0.0
    state_noise: NonNegativeFloat = 0.0


class Tracker(ABC):
    """Updates a batch of beliefs. A tracker holds no episode's state, so threads can share one."""

    def __init__(self, settings: TrackerSettings, prior: Prior, noise_sd: Floats) -> None:
        self.settings = settings
        self.prior = prior
        self.problem = make_problem(prior, noise_sd)

    def start(self, count: int) -> Beliefs:
        return prior_beliefs(count, len(self.prior), self.initial_memory())

    def initial_memory(self) -> Floats:
        return np.zeros(0)

    @abstractmethod
    def update(self, beliefs: Beliefs, inputs: Floats, readings: Floats, start: Ints, stop: Ints) -> None:
        """Take in rows `start` to `stop` [B] of the histories `inputs` [B, T, I] and `readings` [B, T, O], in place.

        A NaN reading is skipped.
        """

    def diagnostics(self, beliefs: Beliefs) -> dict[str, Floats]:
        """Anything else worth plotting, by name, each [B, ...]."""
        return {}


def make_tracker(settings: TrackerSettings, prior: Prior, noise_sd: Floats) -> Tracker:
    module, name = TRACKERS[settings.name]
    return getattr(import_module(f"doe_rl.tracking.{module}"), name)(settings, prior, noise_sd)
