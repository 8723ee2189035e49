"""A file that holds one matrix. Unlike a lab file it may not lose a row, so any cell that is no number stops it."""

import re
from pathlib import Path

import numpy as np

from doe_rl.data.numbers import AmbiguousCellError, decimal_marks, is_missing, is_number, parse_column
from doe_rl.data.settings import DataSettings
from doe_rl.data.sheets import Sheet, read_sheets
from doe_rl.support.arrays import Floats, as_floats
from doe_rl.support.errors import UserError


def read_matrix(path: Path, decimal: str | None = None) -> Floats:
    """The numbers [rows, columns] of a .npy file, a text table or a workbook, below any title or header."""
    if path.suffix.lower() == ".npy":
        return _read_array(path)
    tables = [found for sheet in read_sheets(path, DataSettings()) if (found := _numeric_rows(sheet))]
    if len(tables) != 1:
        problem = f"{len(tables)} sheets hold numbers" if tables else "found no row of numbers"
        raise UserError(f"{path}: {problem}. Give a file with one matrix, and no labels beside it.")
    lines, rows = list(tables[0]), list(tables[0].values())
    width = len(rows[0])
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise UserError(f"{path}: line {line} has {len(row)} values, but line {lines[0]} has {width}. Correct it.")
    cells = [cell for row in rows for cell in row]
    text, mark = "\n".join(cells), {"point": ".", "comma": ","}.get(decimal or "", decimal)
    try:
        numbers = parse_column(text, decimal=mark, usual="?" if "," in decimal_marks(text) else None)
    except AmbiguousCellError as error:
        raise UserError(f"{path}, line {lines[error.row // width]}: {error}.") from None
    if numbers.unit:
        raise UserError(f"{path}: the cells are in {numbers.unit}. Give plain numbers, in the model's units.")
    if np.isnan(numbers.values).any():
        first = int(np.argmax(np.isnan(numbers.values)))
        raise UserError(f"{path}, line {lines[first // width]}: {cells[first]!r} is not a finite number. Correct it.")
    return numbers.values.reshape(-1, width)


def _read_array(path: Path) -> Floats:
    try:
        values = np.load(path, allow_pickle=False)
        return as_floats(values.astype(float, casting="same_kind")).reshape(len(values), -1)
    except (OSError, ValueError, TypeError, EOFError, AttributeError) as error:
        raise UserError(f"{path}: not an array of real numbers ({error}). Write it again with numpy.save.") from None


def _numeric_rows(sheet: Sheet) -> dict[int, list[str]]:
    """Cells by line number, from the first row of numbers on, without comments, empty rows or empty margins."""
    rows: dict[int, list[str]] = {}
    for index in range(len(sheet.rows)):
        cells = sheet.cells(index)
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.match(r"#(\s|$)", cells[0]) and (rows or _is_data(cells)):
            rows[index + 1] = cells
    if sheet.separator == "," and _has_decimal_commas(list(rows.values())):
        return _numeric_rows(sheet.with_separator(";"))
    margin = min((next(place for place, cell in enumerate(row) if cell) for row in rows.values()), default=0)
    return {line: cells[margin:] for line, cells in rows.items()}


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers or their markers, so that a first row with a spoilt cell does not pass for a header."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in filled) > len(filled)


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Whether rows that commas split in two are one column, and neither a 2 by 2 matrix nor numbered lines."""
    if len(rows) < 3 or max(map(len, rows)) != 2:
        return False
    if not all(re.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", ",".join(row)) for row in rows):
        return False
    return not all(row[0].isdecimal() for row in rows) or set(np.diff([int(row[0]) for row in rows])) != {1}
