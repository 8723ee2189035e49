"""Quantities stated outside the table: in the settings, in labels above a column, or in the lines of metadata."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from doe_rl.data import units
from doe_rl.data.numbers import AmbiguousCellError, is_number, parse_column
from doe_rl.data.remarks import Remarks
from doe_rl.data.table import Table
from doe_rl.data.vocabulary import likeness, words

# Patterns over a key's `words`. Where there are several, the first that a file has wins.
_KEYS = {
    "area": [r"(.* )?(area|querschnitt\w*|anfangsquerschnitt|cross section|section)( [as] 0)?|[as] 0|a"],
    "gauge_length": [r"(.* )?(gauge length|gage length|\w*messlange|longueur initiale)( .*)?|l [0e]"],
    "width": [r"(specimen |sample )?(width|\w*breite|largeur)( b 0)?|b 0"],
    "thickness": [r"(specimen |sample )?(thickness|\w*dicke|epaisseur)( a 0)?"],
    "diameter": [r"(specimen |sample )?(diameter|\w*durchmesser|diametre)( d 0)?|d 0"],
    "sample_mass": [
        r"(.* )?((binder|cement|cementitious) (mass|weight)|(mass|weight) (of )?(binder|cement)|zementmasse)",
        r"(sample )?(mass|weight|masse)|probenmasse|einwaage",
    ],
    "paste_mass": [r"(sample|total|paste) (mass|weight)"],
}
_NOT_INITIAL = r"\b(final|reduction|after|under|break|bruch)\b"
_VALUE = re.compile(r"([-+−]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s*(.*)")
_ASSIGNMENT = re.compile(r"([^:=;,]+)[:=]\s*([-+−]?\d[\d.,]*(?:[eE][-+]?\d+)?)(?=([^:=;]{0,12}))")
_TEMPERATURE = re.compile(r"(?<![\w.,])(-?\d+(?:[.,]\d+)?) ?((?:[°º]|deg\.?) ?[CF]|C|℃|K)(?![a-zA-Z\d])")


@dataclass(frozen=True)
class Stated:
    value: float
    origin: str


def from_setting(key: str, setting: float | str, unit: str, remarks: Remarks) -> float:
    """A setting is a number in `unit`, or text with a unit of its own."""
    if not isinstance(setting, str):
        return setting
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", setting.strip())
    if not found or not units.compatible(found[2] or unit, unit):
        raise remarks.error(f"data.{key}: cannot read '{setting}'. Give a number and a unit, as in '2.5 {unit}'.")
    return units.convert(float(found[1]), found[2] or unit, unit)


def temperature_in(labels: Iterable[str], unit: str) -> Stated | None:
    """From a label such as '20C' or 'Heat at 35 °C'."""
    for label in labels:
        if found := _TEMPERATURE.search(label.replace("_", " ")):
            value = units.convert(float(found[1].replace(",", ".")), found[2], unit)
            return Stated(value, f"the header '{label}'")
    return None


def look_up(table: Table, name: str, unit: str, option: str, remarks: Remarks) -> Stated | None:
    """The value that the metadata gives for `name`, in `unit`. `option` is the setting that overrides it."""
    entries = list(_entries(table.metadata))
    for pattern in _KEYS.get(name, [None]):
        stated = []
        for key, number, given_unit in entries:
            key, key_unit = units.split_heading(key[-80:])
            trailing = [reading for reading in units.trailing_units(key) if units.compatible(reading[1], unit)]
            key, key_unit = trailing[0] if trailing and not key_unit else (key, key_unit)
            if re.search(_NOT_INITIAL, words(key)):
                continue
            if not (re.fullmatch(pattern, words(key)) if pattern else likeness(key, name)):
                continue
            given_unit = key_unit or _leading_unit(given_unit, unit)
            if given_unit and units.compatible(given_unit, unit):
                value = units.convert(_number(number, table, key, option, remarks), given_unit, unit)
                stated.append(Stated(value, f"the metadata '{key}'"))
            elif not given_unit and name == "temperature":
                stated.append(Stated(_number(number, table, key, option, remarks), f"the metadata '{key}' (no unit)"))
        if stated := [entry for entry in stated if math.isfinite(entry.value)]:
            if not all(math.isclose(entry.value, stated[0].value, rel_tol=1e-3) for entry in stated):
                listing = " and ".join(f"{entry.value:g}" for entry in stated[:4])
                raise remarks.error(f"the metadata gives {name} as {listing} {unit}. Choose with --set {option}=VALUE.")
            return stated[0]
    return None


def _leading_unit(text: str, wanted: str) -> str:
    text = text.strip(" []()")
    first = text.partition(" ")[0].rstrip(",;")
    return next((unit for unit in (text, first) if unit and units.compatible(unit, wanted)), first)


def _number(text: str, table: Table, key: str, option: str, remarks: Remarks) -> float:
    try:
        parsed = parse_column(text.rstrip(".,"), decimal=table.decimal, usual=table.usual_mark)
        if not parsed.doubt:
            return float(parsed.values[0])
    except AmbiguousCellError:
        pass
    raise remarks.error(f"'{key}' is '{text}', which may be a decimal or thousands. Add --set {option}=VALUE.")


def _entries(rows: list[list[str]]) -> Iterable[tuple[str, str, str]]:
    """(key, number, what follows), from 'key: 1 mm', from neighbouring cells, and from small tables."""
    for index, row in enumerate(rows):
        cells = [cell for cell in row if cell]
        for key, cell, after in zip(cells, cells[1:], [*cells[2:], ""], strict=False):
            if (found := _VALUE.fullmatch(cell)) and not is_number(key):
                yield key.strip("#:= "), found[1], found[2] or ("" if is_number(after) else after)
        # A comma that separates cells may also have split the value in 'Mass: 4,5 g'.
        for found in _ASSIGNMENT.finditer(re.sub(r"(?<=\d)\0(?=\d)", ",", "\0".join(cells)).replace("\0", " ")[:500]):
            yield found[1].strip("# ,"), found[2], found[3].strip()
        for key, unit, cell in zip(*[*rows[index : index + 3], [], []][:3], strict=False):
            if key and unit and is_number(cell) and not is_number(unit) and units.is_unit(unit):
                yield key, cell, unit
