"""Cells to numbers, in any locale. A column is one string with a cell on each line, which regexes scan quickly."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from doe_rl.support.arrays import Floats

_PLAIN = str.maketrans(
    {
        "−": "-",
        "－": "-",
        "．": ".",
        "，": ",",
        "–": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "’": "'",
        "_": "?",
    }
)
_SWAP_MARKS = str.maketrans(".,", ",.")
_NUMBER = re.compile(
    r"(?:'|=\"?)?(?P<sign>[-+(]?) ?"
    r"(?P<digits>(?:[1-9]\d{0,2}(?:,\d\d)*(?:[,' ]\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eEdD](?P<power>[-+]?\d+))?"
    r"(?P<after>[-)]?)(?: ?(?P<percent>%)| (?P<unit>[a-zA-Zµμ°][a-zA-Zµμ/²]{0,6}))?\"?"
)
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|n\.[ad]\.|null|none|[-–—?*.]+|#[\w/!?#]+", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"^[-+( ]*[1-9]\d{0,2}[.,]\d{3}(?![\d.,eEdD])", re.MULTILINE)
# A cell that only this decimal mark explains. Spreadsheets' own numbers end in e0, and say nothing about text cells.
_EVIDENCE = {
    mark: re.compile(
        rf"""^[-+( ]* (?: (?:0\d*|\d{{4,}})? [{mark}]\d+  |  \d+[{mark}](?:\d\d?|\d{{4,}})
        |  \d+[{mark}]\d+[eEdD](?!0$)[-+]?\d+  |  \d{{1,3}}(?:[{group}' ]\d{{3}})+[{mark}]\d+
        |  \d{{1,3}}(?:[{group}]\d{{3}}){{2,}} ) (?![\d.,eEdD])""",
        re.MULTILINE | re.VERBOSE,
    )
    for mark, group in ((".", ","), (",", "."))
}
_ODD_COMMA = re.compile(r"^(?!-?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?$)[^\n,]*,", re.MULTILINE)
_CLOCK = re.compile(
    r"(?:(\d{1,4})([-./])(\d\d?)[-./](\d{1,4}),?[ T]+)?(-?)(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?"
    r"(?:Z|([-+]\d\d):?(\d\d))?"
)


@dataclass(frozen=True)
class Numbers:
    """`values` [T], NaN where a cell holds none; `unit` if the cells state one; the rows of `unreadable` text."""

    values: Floats
    unit: str | None
    unreadable: list[int]
    doubt: str = ""


class AmbiguousCellError(Exception):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def cell_text(value: object) -> str:
    """A spreadsheet's cell as text. Its numbers get an exponent, so that no decimal mark can change them."""
    if type(value) in (float, int):
        text = repr(value)
        return text if "e" in text else f"{text}e0"
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).split())


def is_number(cell: str) -> bool:
    cell = cell.translate(_PLAIN)
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(cell.translate(_SWAP_MARKS)))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def decimal_marks(column: str) -> set[str]:
    """The decimal marks that the cells prove."""
    return {mark for mark, evidence in _EVIDENCE.items() if evidence.search(column)}


def parse_column(column: str, *, decimal: str | None = None, usual: str | None = None) -> Numbers:
    """A cell such as 1,234 follows `decimal`, else the column's other cells, else the file's `usual` mark.

    `usual` is None where nothing speaks against a point, and "?" where the file leaves the mark in doubt.
    """
    if is_clock(column.lstrip().partition("\n")[0].strip()):
        return _seconds([cell.strip() for cell in column.split("\n")])
    column = column.translate(_PLAIN)
    mark, doubt = (decimal, "") if decimal else _choose_mark(column, usual)
    column = column.translate(_SWAP_MARKS) if mark == "," else column
    if "," in column and not _ODD_COMMA.search(column):
        column = column.replace(",", "")  # much faster than matching each cell
    cells = column.split("\n")
    units: dict[str, int] = {}
    unreadable: list[int] = []
    values = []
    for row, cell in enumerate(cells):
        try:
            values.append(float(cell or "nan"))
        except ValueError:
            found = _NUMBER.fullmatch(cell := cell.strip()) or _NUMBER.fullmatch(cell.translate(_SWAP_MARKS))
            values.append(_value(found) if found else math.nan)
            if found and (unit := found["percent"] or found["unit"]):
                units.setdefault(unit, row)
            elif not found and not is_missing(cell):
                unreadable.append(row)
    if len(units) > 1:
        raise AmbiguousCellError(max(units.values()), f"the cells mix {' and '.join(units)}. Use one unit")
    array = np.array(values)
    return Numbers(np.where(np.isfinite(array), array, np.nan), next(iter(units), None), unreadable, doubt)


def _value(found: re.Match[str]) -> float:
    magnitude = float(re.sub("[,' ]", "", found["digits"]) + "e" + (found["power"] or "0"))
    return (
        -magnitude
        if found["sign"] == "-" or found["after"] == "-" or found["sign"] + found["after"] == "()"
        else magnitude
    )


def _choose_mark(column: str, usual: str | None) -> tuple[str, str]:
    if "," not in column and usual == ".":
        return ".", ""
    found = _AMBIGUOUS.search(column)
    if not found:
        return "," if "," in column else ".", ""
    cell, proven = found[0].strip(), decimal_marks(column)
    if len(proven) == 1:
        return proven.pop(), ""
    if not proven and usual in (".", ","):
        return usual, "" if usual in cell else f"'{cell}' was read as thousands, going by the other columns"
    if "," not in column and usual is None:
        return ".", ""
    raise AmbiguousCellError(
        column.count("\n", 0, found.start()),
        f"'{cell}' may have a decimal mark or a thousands separator. "
        "Add --set data.decimal=comma or --set data.decimal=point",
    )


def _seconds(cells: list[str]) -> Numbers:
    """Elapsed h:mm:ss as seconds; dates with times as seconds since the first."""
    stamps = {row: found for row, cell in enumerate(cells) if (found := _CLOCK.fullmatch(cell))}
    readings = []
    for month_first in (False, True):
        try:
            readings.append(np.array([_stamp(found, month_first=month_first) for found in stamps.values()]))
        except ValueError:
            continue
    row, first = next(iter(stamps.items()))
    if first[1]:
        readings = [seconds - seconds[0] for seconds in readings]
    if not readings or not np.array_equal(readings[0], readings[-1]) or not (first[1] or first[8]):
        raise AmbiguousCellError(row, f"cannot tell how to read '{first[0]}'. Write YYYY-MM-DD hh:mm:ss or h:mm:ss")
    values = np.full(len(cells), np.nan)
    values[list(stamps)] = readings[0]
    return Numbers(values, "s", [row for row, cell in enumerate(cells) if row not in stamps and not is_missing(cell)])


def _stamp(found: re.Match[str], *, month_first: bool) -> float:
    first, divider, middle, last, minus, hours, minutes, seconds, half, zone_hours, zone_minutes = found.groups()
    hour = int(hours) % 12 + 12 * (half == "PM") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    if zone_hours:
        total -= 3600 * int(zone_hours) + 60 * int(zone_hours[0] + zone_minutes)
    if not first:
        return -total if minus else total
    year, month, day = (first, middle, last) if len(first) == 4 else (last, middle, first)
    if month_first and len(first) < 4 and divider != ".":
        month, day = day, month
    return (
        total
        + (datetime(int(year) + 2000 * (len(year) < 4), int(month), int(day)) - datetime(2000, 1, 1)).total_seconds()
    )
