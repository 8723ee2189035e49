"""The keys of an experiment file. docs/experiments.md explains each."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from doe_rl.calibration.settings import CalibrationSettings
from doe_rl.data.settings import DataSettings
from doe_rl.support.settings import Section
from doe_rl.tracking.base import TrackerSettings
from doe_rl.tracking.prior import Distribution


def _check_range(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or not bounds[0] < bounds[1]:
        raise ValueError(f"should be [low, high] with low below high, but is {bounds}.")
    return bounds


Range = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], AfterValidator(_check_range)]
FiniteRange = Annotated[list[float], AfterValidator(_check_range)]


class NoiseSettings(Section):
    sd: PositiveFloat | Annotated[dict[str, PositiveFloat], Field(min_length=1)]


class Move(Section):
    name: str | None = None
    add: dict[str, float] = Field(default_factory=dict)
    set: dict[str, float] = Field(default_factory=dict)


class ActionSettings(Section):
    step_sizes: list[PositiveFloat] = Field(default_factory=list)
    inputs: list[str] | None = None
    moves: list[Move] = Field(default_factory=list)
    start: dict[str, float] = Field(default_factory=dict)
    sub_steps: PositiveInt = 1


class BudgetSettings(Section):
    decisions: PositiveInt
    precision: PositiveFloat | dict[str, PositiveFloat] | None = None


class RewardSettings(Section):
    kind: Literal["entropy", "kl", "nse", "mixed"] = "entropy"
    timing: Literal["step", "terminal"] = "step"
    nse_errors: Literal["squared", "absolute"] = "squared"
    nse_weight: Annotated[float, Field(ge=0.0, le=1.0)] = 0.5
    nse_range: FiniteRange = Field(default=[0.0, 1.0])
    kl_range: FiniteRange | None = None
    blind_paths: list[Annotated[list[dict[str, float]], Field(min_length=1)]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "mixed" and self.kl_range is None:
            raise ValueError("a mixed reward needs kl_range = [low, high], the KL in nats that scores 0 and 1.")
        return self


class SpecimenSettings(Section):
    model: dict[str, Any] | None = None
    parameters: dict[str, float | Distribution] = Field(default_factory=dict)
    noise_sd: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None


class SurrogateSettings(Section):
    file: str


class ExperimentSettings(Section):
    format: int = 1
    name: str
    description: str = ""
    estimator: str = "tracker"
    model: dict[str, Any]
    parameters: dict[str, float | Distribution]
    correlations: dict[str, dict[str, float]] = Field(default_factory=dict)
    noise: NoiseSettings
    actions: ActionSettings
    limits: dict[str, Range] = Field(default_factory=dict)
    budget: BudgetSettings
    tracker: TrackerSettings = TrackerSettings()
    reward: RewardSettings = RewardSettings()
    specimen: SpecimenSettings = SpecimenSettings()
    surrogate: SurrogateSettings | None = None
    protocols: dict[str, list[str]] = Field(default_factory=dict)
    data: DataSettings = DataSettings()
    calibration: CalibrationSettings = CalibrationSettings()
