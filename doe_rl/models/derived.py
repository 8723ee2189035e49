"""Quantities that follow from a model's parameters, such as a proof stress, a peak load or the heat at seven days.

An experiment's `[derived]` table declares them. A model of a bar in tension has the four of a tensile test anyway.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from doe_rl.models.base import Model
from doe_rl.models.derived_formula import Formula
from doe_rl.support.arrays import Floats, as_floats
from doe_rl.support.errors import ModelError, UserError, require_known
from doe_rl.support.settings import Section

_ROWS, _FINER_ROWS, _REFINEMENTS = 200, 40, 2
_STEP = 0.01  # of a direction, for central differences
_OFFSET = 0.002
_ELASTIC, _LATEST_YIELD, _LATEST_NECK = 1e-5, 0.03, 0.8  # strains
_BARS = (("strain", "stress"), ("e11", "s11"))

# Inputs [T, I] and outputs [T, O] to the value, and the row at which it is read. The value is NaN if there is none.
Reader = Callable[[Floats, Floats], tuple[float, int]]


class DerivedSettings(Section):
    """Either a formula of the parameters, or a reading from a test in which the inputs move evenly."""

    formula: Annotated[str, Field(max_length=1000)] | None = None
    """Of parameters, numbers, `pi`, brackets, `+ - * / **` and `abs sqrt exp log log10 sin cos tan tanh`."""
    unit: str = ""
    """The formula's unit."""
    inputs: dict[str, float | Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(default_factory=dict)
    """For a simulated test: every input, as a number that is held or as `[first, last]`."""
    output: str | None = None
    """The output to watch; by default the first."""
    at: Literal["end", "peak", "trough"] = "end"
    """Where on that output to read. A peak or trough must lie between the ends."""
    read: str | None = None
    """The input or output to report there; by default `output`."""
    note: str = ""
    """Shown beside the value."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        foreign = {"unit"} if self.formula is None else {"inputs", "output", "at", "read"}
        if self.model_fields_set & foreign or not (self.formula or self.inputs):
            raise ValueError(
                "give either `formula` with its `unit`, or `inputs` with any of `output`, `at` and `read`."
            )
        return self


DerivedTable = Annotated[dict[str, DerivedSettings], Field(max_length=100)]


@dataclass(frozen=True)
class Reading:
    """A value read from a fresh specimen's response, while the inputs move straight from `first` [I] to `last` [I]."""

    first: Floats
    last: Floats
    reader: Reader
    place: tuple[Floats, int] | None = None  # what `locate` gave, if that is to serve again

    def locate(self, model: Model, parameters: Floats) -> tuple[Floats, int]:
        """Inputs [T, I] whose rows are dense about the reading, and the row of that."""
        if self.place:
            return self.place
        shares = np.linspace(0.0, 1.0, _ROWS + 1)
        for remaining in range(_REFINEMENTS, -1, -1):
            inputs = self.first + shares[:, None] * (self.last - self.first)
            row = self.reader(inputs, model.simulate(parameters, inputs))[1]
            if not remaining or row == len(shares) - 1:
                break
            low, high = shares[max(row - 2, 0)], shares[min(row + 2, len(shares) - 1)]
            shares = np.concatenate([shares[shares < low], np.linspace(low, high, _FINER_ROWS), shares[shares > high]])
        return inputs, row

    def __call__(self, model: Model, sets: Floats) -> Floats:
        try:
            inputs = self.locate(model, sets[0])[0]
        except ModelError:
            return np.full(len(sets), np.nan)
        curves = model.simulate_many(sets, inputs)
        return as_floats([math.nan if np.isnan(curve).any() else self.reader(inputs, curve)[0] for curve in curves])


@dataclass(frozen=True)
class Quantity:
    """One derived quantity. Its value is NaN where the model fails, or has no such thing."""

    name: str
    unit: str
    rule: Reading | Formula
    note: str = ""
    positive: bool = False  # by its nature

    def value(self, model: Model, parameters: Floats) -> float:
        """At all the model's `parameters` [M]."""
        return float(self.rule(model, as_floats(parameters)[None])[0])

    def linearise(self, model: Model, parameters: Floats, directions: Floats) -> tuple[float, Floats]:
        """The value, and its derivatives [D] along `directions` [D, M], each about a prior standard deviation long."""
        values = self.rule(model, parameters + _STEP * np.vstack([0.0 * parameters, directions, -directions]))
        ahead, behind = values[1:].reshape(2, -1) - values[0]
        one_sided = np.where(np.isnan(ahead), -behind, ahead)
        return float(values[0]), np.where(np.isnan(ahead + behind), one_sided, (ahead - behind) / 2.0) / _STEP


def make_quantities(model: Model, declared: Mapping[str, DerivedSettings]) -> dict[str, Quantity]:
    """The model's own quantities, and those of a `[derived]` table, by name."""
    quantities = {quantity.name: quantity for quantity in _tensile(model)}
    for name, (text, unit, note) in model.formulas.items():
        quantities[name] = Quantity(name, unit, Formula(text, model.parameter_names, where=name), note)
    for name, settings in declared.items():
        if name in model.parameter_names:
            raise UserError(f"derived.{name}: a parameter has this name. Choose another.")
        if settings.formula is None:
            quantities[name] = _declared_reading(name, settings, model)
        else:
            formula = Formula(settings.formula, model.parameter_names, where=f"derived.{name}.formula")
            quantities[name] = Quantity(name, settings.unit, formula, settings.note)
    return quantities


def axial_stress(model: Model) -> int | None:
    """Which output is the stress, if this is the model of a bar whose only input is its strain."""
    for strain, stress in _BARS:
        if model.input_names == [strain] and not model.inputs[0].unit and stress in model.output_names:
            return model.output_names.index(stress)
    return None


def _declared_reading(name: str, settings: DerivedSettings, model: Model) -> Quantity:
    key, channels = f"derived.{name}", (*model.inputs, *model.outputs)
    names = [channel.name for channel in channels]
    output = settings.output or model.output_names[0]
    require_known(settings.inputs, model.input_names, where=f"{key}.inputs", kind="input")
    require_known([output], model.output_names, where=f"{key}.output", kind="output")
    require_known([settings.read or output], names, where=f"{key}.read", kind="input or output")
    if missing := [role for role in model.input_names if role not in settings.inputs]:
        raise UserError(f"{key}.inputs: add {', '.join(missing)}, as a number that is held or as [first, last].")
    first, last = as_floats([np.broadcast_to(settings.inputs[role], 2) for role in model.input_names]).T
    column, sign = names.index(settings.read or output), {"end": 0.0, "peak": 1.0, "trough": -1.0}[settings.at]
    reader = partial(_read_channel, model.output_names.index(output), sign, column)
    return Quantity(name, channels[column].unit, Reading(first, last, reader), settings.note)


def _read_channel(output: int, sign: float, column: int, inputs: Floats, outputs: Floats) -> tuple[float, int]:
    values = inputs[:, column] if column < inputs.shape[1] else outputs[:, column - inputs.shape[1]]
    if not sign:
        return float(values[-1]), len(values) - 1
    return _at_peak(inputs[:, np.ptp(inputs, axis=0).argmax()], sign * outputs[:, output], values)


def _at_peak(places: Floats, heights: Floats, values: Floats) -> tuple[float, int]:
    """`values` at the top of the parabola through the three highest rows. A highest row at either end is no peak."""
    row = int(np.argmax(heights))
    if not 0 < row < len(heights) - 1:
        return math.nan, len(heights) - 1
    near = slice(row - 1, row + 2)
    back = float((places[row - 1] - places[row]) / (places[row + 1] - places[row]))
    (bend, slope), (wanted_bend, wanted_slope) = (_parabola(back, *x[near].tolist()) for x in (heights, values))
    top = -slope / (2.0 * bend) if bend < 0.0 else 0.0
    return float(values[row]) + top * (wanted_slope + top * wanted_bend), row


def _parabola(back: float, before: float, middle: float, after: float) -> tuple[float, float]:
    """The factors of x² and x, through these values at x = `back`, 0 and 1."""
    bend = (after - middle - (before - middle) / back) / (1.0 - back)
    return bend, after - middle - bend


def _tensile(model: Model) -> list[Quantity]:
    """The proof stress is in the model's own measure, like its yield stress. The neck is in engineering measures."""
    if (output := axial_stress(model)) is None:
        return []
    unit, true = model.outputs[output].unit, model.measures != "engineering"

    def reading(read: Callable[[Floats, Floats], tuple[float, int]], last: float, convert: bool = False) -> Reading:
        return Reading(np.array([_ELASTIC]), np.array([last]), partial(_read_bar, read, output, convert))

    tensile = partial(Quantity, positive=True)
    return [
        tensile("modulus", unit, reading(_modulus, 2.0 * _ELASTIC)),
        tensile("proof_stress", unit, reading(_proof_stress, _LATEST_YIELD), "at 0.2 % plastic strain"),
        tensile("tensile_strength", unit, reading(_strength, _LATEST_NECK, true), "the highest engineering stress"),
        tensile("uniform_elongation", "", reading(_elongation, _LATEST_NECK, true), "the engineering strain there"),
    ]


def _read_bar(
    read: Callable[[Floats, Floats], tuple[float, int]], output: int, convert: bool, inputs: Floats, outputs: Floats
) -> tuple[float, int]:
    strain, stress = inputs[:, 0], outputs[:, output]
    return read(np.expm1(strain), stress * np.exp(-strain)) if convert else read(strain, stress)


def _modulus(strain: Floats, stress: Floats) -> tuple[float, int]:
    return float(stress[0] / strain[0]), len(strain) - 1


def _proof_stress(strain: Floats, stress: Floats) -> tuple[float, int]:
    past = strain - stress * strain[0] / stress[0] - _OFFSET if stress[0] > 0.0 else -strain
    if not (row := int(np.argmax(past >= 0.0))):
        return math.nan, len(strain) - 1
    return float(np.interp(0.0, past[row - 1 : row + 1], stress[row - 1 : row + 1])), row


def _strength(strain: Floats, stress: Floats) -> tuple[float, int]:
    return _at_peak(strain, stress, stress)


def _elongation(strain: Floats, stress: Floats) -> tuple[float, int]:
    return _at_peak(strain, stress, strain)
