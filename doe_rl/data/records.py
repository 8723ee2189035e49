"""Lab files as the inputs and readings of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from doe_rl.data.settings import DataSettings
from doe_rl.models.base import Model
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError


@dataclass(frozen=True)
class Record:
    """One test: `inputs` [T, I] and `readings` [T, O] in the model's units, NaN where an output is absent."""

    inputs: Floats
    readings: Floats
    source: str
    notes: list[str]
    warnings: list[str]


def read_records(
    path: str | Path, model: Model, settings: DataSettings, *, defaults: Mapping[str, float] | None = None
) -> list[Record]:
    """The tests in a CSV whose headers are the model's channels, in the model's units."""
    record = read_inputs(path, model, settings, defaults=defaults)
    if np.isnan(record.readings).all():
        raise UserError(f"{path}: no column for {' or '.join(model.output_names)}.")
    return [record]


def read_inputs(
    path: str | Path, model: Model, settings: DataSettings, *, defaults: Mapping[str, float] | None = None
) -> Record:
    """A loading table, which needs no outputs."""
    header, *lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    names = [name.split("[")[0].strip().lower() for name in header.split(",")]
    names = [{"e_true": "strain", "sigma_true": "stress"}.get(name, name) for name in names]
    values = np.genfromtxt(lines, delimiter=",", ndmin=2)
    columns = {name: np.full(len(values), value) for name, value in (defaults or {}).items()}
    columns |= dict(zip(names, values.T, strict=True))
    if missing := [name for name in model.input_names if name.lower() not in columns]:
        raise UserError(f"{path}: no column for {', '.join(missing)}.")
    inputs = np.column_stack([columns[name.lower()] for name in model.input_names])
    readings = np.column_stack([columns.get(name.lower(), np.full(len(values), np.nan)) for name in model.output_names])
    return Record(inputs, readings, str(path), [], [])
