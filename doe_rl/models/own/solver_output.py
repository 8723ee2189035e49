"""Reading the table that an external solver writes. Whatever is unclear is refused, since no one sees these files."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from doe_rl.models.own.failures import SimulationError
from doe_rl.support.arrays import Floats

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


def read_outputs(path: Path, names: list[str], rows: int) -> Floats:
    """The columns [rows, O] with these headings, separated by commas, semicolons, tabs or spaces."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    numbered = enumerate(raw.decode(encoding, errors="replace").splitlines(), start=1)
    lines = [(number, line) for number, line in numbered if line.strip(" \t,;\0\x1a")]
    for index, (_, line) in enumerate(lines):
        separator = next((mark for mark in "\t;," if mark in line), None)
        header = _cells(line.lstrip("#%"), separator)
        spelt = {name.lower(): name for name in names if name not in header}
        header = [cell if cell in names else spelt.get(cell.lower(), cell) for cell in header]
        if all(header.count(name) == 1 for name in names):
            body = [(number, text) for number, text in lines[index + 1 :] if not text.lstrip().startswith("#")]
            break
    else:
        raise SimulationError(f"{path.name} needs a header line that names {', '.join(names)}, once each")
    if len(body) != rows:
        raise SimulationError(f"{path.name} has {len(body)} rows under its header, but needs {rows}, as inputs.csv has")
    table, columns = np.empty((rows, len(names))), [header.index(name) for name in names]
    for row, (number, text) in enumerate(body):
        if len(cells := _cells(text, separator)) != len(header):
            raise SimulationError(f"{path.name}, line {number}: {len(cells)} values stand under {len(header)} headings")
        for place, column in enumerate(columns):
            if not _NUMBER.fullmatch(cells[column]):
                raise SimulationError(f"{path.name}, line {number}: {cells[column]!r:.40} is not a number like -1.5e3")
            table[row, place] = float(cells[column].lower().replace("d", "e"))  # Fortran's exponent
    return table


def _cells(line: str, separator: str | None) -> list[str]:
    text = " ".join(line.split()) if separator is None else line.rstrip(f" {separator}")
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))]
    except csv.Error:
        return []
