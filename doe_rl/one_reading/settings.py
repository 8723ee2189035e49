"""The keys of an experiment with `kind = "one-reading"`."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, ConfigDict, Field, NonNegativeFloat, PositiveFloat, model_validator

from doe_rl.data.settings import DataSettings
from doe_rl.inference.prior import Distribution
from doe_rl.support.settings import Section

KIND = "one-reading"
MOST_SPECIMENS = 1000
_Chance = Annotated[float, Field(gt=0.0, lt=1.0)]


class Limit(NamedTuple):
    low: float
    high: float
    unit: str | None = None


def _as_limit(value: Any) -> Limit:
    items = list(value) if isinstance(value, list | tuple) else []
    unit = items.pop() if len(items) == 3 and isinstance(items[2], str) else None
    if len(items) != 2 or not all(isinstance(end, int | float) for end in items) or not items[0] <= items[1]:
        raise ValueError(f'should be [low, high] or [low, high, "unit"], with low first, but is {value!r}.')
    return Limit(float(items[0]), float(items[1]), unit)


Limits = dict[str, Annotated[Any, BeforeValidator(_as_limit)]]


class LevelSettings(Section):
    levels: dict[str, Annotated[list[float], Field(min_length=1, max_length=1000)]] = Field(default_factory=dict)
    """By setting, the allowed levels. By default they are round numbers."""
    step: dict[str, PositiveFloat] = Field(default_factory=dict)
    """By setting, a step of which each level is a multiple."""


class Prices(Section):
    specimen: NonNegativeFloat = 0.0
    """The price of a specimen."""
    cycle: NonNegativeFloat = 0.0
    """The price of a cycle."""
    hour: NonNegativeFloat = 0.0
    """The price of an hour."""


class Allowance(Section):
    specimens: Annotated[int, Field(gt=0, le=MOST_SPECIMENS)] | None = None
    """How many there are, with those in the table. Plans and simulations take 12 if no budget is stated."""
    cost: PositiveFloat | None = None
    """The money. The last test is given up when it runs out."""
    costs: Prices = Prices()
    deadline: PositiveFloat | None = None
    """The hours from the campaign's start."""
    frames: Annotated[int, Field(gt=0, le=MOST_SPECIMENS)] = 1
    """The frames that share those hours. Each row is taken to have gone on the frame that was free first, with no
    pause."""
    frequency: PositiveFloat | None = None
    """In Hz, to turn cycles into hours."""
    precision: PositiveFloat | dict[str, PositiveFloat] | None = None
    """Stop when each 95 % half-width of the goal is within this: in degrees for a temperature, and else as a share. A
    table gives one for each quantity."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cost and not any(dict(self.costs).values()):
            raise ValueError("`cost` needs prices. Add budget.costs.specimen, .cycle or .hour.")
        return self


class QuantitySettings(Section):
    """A formula of the parameters; or values for all but one of the settings and the reading, which is solved for."""

    model_config = ConfigDict(extra="allow")
    formula: Annotated[str, Field(max_length=1000)] | None = None
    unit: str = ""
    note: str = ""
    survival: _Chance = 0.5
    confidence: _Chance | None = None
    retained: _Chance | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
                raise ValueError(f"{name} should be a number, but is {value!r}.")
        return self


class AimSettings(Section):
    of: Annotated[list[str], Field(min_length=1, max_length=100)] | None = None
    """The quantities or parameters to narrow; by default the three R90 strengths, `T41J` with `upper_shelf`, or the one
    derived quantity."""


class SimulatedSettings(Section):
    limits: Limits = Field(default_factory=dict)
    """For simulations: ranges where none are stated."""
    parameters: dict[str, float | Distribution] = Field(default_factory=dict)
    """For simulations: the true materials' values or priors."""


class OneReadingSettings(Section):
    format: int = 1
    kind: Literal["one-reading"]
    name: str
    description: str = ""
    model: dict[str, Any]
    parameters: dict[str, float | Distribution] = Field(default_factory=dict, max_length=100)
    correlations: dict[str, dict[str, float]] = Field(default_factory=dict)
    noise: dict[str, Any] = Field(default_factory=dict)
    limits: Limits = Field(default_factory=dict)
    """For a setting, the range to test in; by default the table's own. A unit may follow, as in `[-150, 210, "degF"]`,
    and then holds for advice, levels and unlabelled columns. For the reading, `[0, RUNOUT]`; by default the table's
    run-out, or else 1e7 cycles or 10,000 h."""
    actions: LevelSettings = LevelSettings()
    budget: Allowance = Allowance()
    goal: AimSettings = AimSettings()
    derived: dict[str, QuantitySettings] = Field(default_factory=dict, max_length=100)
    specimen: SimulatedSettings = SimulatedSettings()
    data: DataSettings = DataSettings()
