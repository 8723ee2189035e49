"""Finding the table in a sheet: where the numbers start, which rows name them, and what is metadata."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from doe_rl.data import units
from doe_rl.data.numbers import (
    AmbiguousCellError,
    Numbers,
    decimal_marks,
    is_clock,
    is_missing,
    is_number,
    parse_column,
)
from doe_rl.data.remarks import NotThisTableError, Remarks
from doe_rl.data.settings import DataSettings
from doe_rl.data.sheets import Sheet
from doe_rl.support.arrays import Flags, Ints
from doe_rl.support.errors import UserError

_HEAD_ROWS = 1000  # filled rows searched for the start of the table
_CHUNK_ROWS = 500

Rows = dict[int, list[str]]  # cells by index in the sheet


@dataclass(frozen=True, eq=False)
class Column:
    """`heading` is as written, and `name` is that without its unit. `labels` are the cells above it, if any."""

    number: int
    heading: str
    name: str
    unit: str | None
    labels: tuple[str, ...]
    text: str = field(repr=False)

    def __str__(self) -> str:
        return f"column {self.number}" + (f" '{self.heading}'" if self.heading else "")


@dataclass(frozen=True)
class Table:
    """`lines` [T] numbers the rows as the file does. `faults` flags [T] the rows that are not data, by reason."""

    source: str
    columns: list[Column]
    lines: Ints
    faults: dict[str, Flags]
    metadata: list[list[str]]
    decimal: str | None
    usual_mark: str | None
    _parsed: dict[int, Numbers] = field(default_factory=dict)

    def numbers(self, column: Column) -> Numbers:
        """Parsed on demand, so that a column nobody needs costs nothing and cannot fail."""
        if column.number not in self._parsed:
            try:
                self._parsed[column.number] = parse_column(column.text, decimal=self.decimal, usual=self.usual_mark)
            except AmbiguousCellError as error:
                raise UserError(f"{self.source}, line {self.lines[error.row]}, {column}: {error}.") from None
        return self._parsed[column.number]


def find_table(sheet: Sheet, settings: DataSettings, is_known: Callable[[str], bool], remarks: Remarks) -> Table:
    """`is_known(heading)` tells the names sought, and so the header from the metadata around it."""
    first, last = settings.lines or (1, len(sheet.rows))
    span = range(first - 1, min(last, len(sheet.rows)))
    head = filled_rows(sheet, span, _HEAD_ROWS)
    numeric = _numeric_positions(head)
    if not numeric:
        raise NotThisTableError(f"{remarks.source}: found no rows of numbers. Check that this is the exported data.")
    start = _first_data_row(head, numeric)
    sample = [cells for index, cells in head.items() if index >= start and _is_data(cells, numeric)]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    above = {index: _as_headings(sheet, index, width) for index in head if index < start}
    names_at, units_at, labels_at = _header_rows(above, numeric, is_known)
    names = above.get(names_at, [])
    if sheet.separator == "," and len(above) == 1 and not settings.separator:
        only = next(iter(above.values()))
        if len(only) == 1 and is_known(only[0]) and all(is_number(",".join(cells)) for cells in sample) and width > 1:
            return find_table(sheet.with_separator(";"), settings, is_known, remarks)  # one column, decimal commas
    if names and sheet.separator in (",", " ") and max(numeric) >= len(names):
        raise remarks.error(
            f"line {names_at + 1} has {len(names)} names, but line {start + 1} has {len(head[start])} values. "
            "Name every column, quote numbers that contain the separator, or add --set data.separator=semicolon."
        )
    texts, counts = _column_texts(sheet, range(start, span.stop), max(len(names), *map(len, sample)) + 1)
    lines = np.arange(start, span.stop) + 1
    faults = _faults(sheet, texts, counts, numeric, len(names) or width)
    _mark_later_tables(sheet, lines, faults, [above.get(names_at), above.get(units_at)], numeric, is_known, remarks)
    label_rows = [_filled_rightwards(above[index]) for index in labels_at]
    columns = [
        _column(position, text, names, above.get(units_at, []), label_rows)
        for position, text in enumerate(texts)
        if position in numeric or _holds_numbers(text)
    ]
    marks = decimal_marks("\n".join(cell for cells in sample[::5] + sample[:5] for cell in cells))
    usual = marks.pop() if len(marks) == 1 else "?" if marks or sheet.separator == ";" else None
    decimal = {"point": ".", "comma": ","}.get(settings.decimal or "", settings.decimal)
    metadata = [head[index] for index in above if index not in (names_at, units_at)]
    return Table(remarks.source, columns, lines, faults, metadata, decimal, usual)


def filled_rows(sheet: Sheet, span: range, limit: int) -> Rows:
    rows = {}
    for index in span:
        if any(cells := sheet.cells(index)):
            rows[index] = cells
            if len(rows) == limit:
                break
    return rows


def _numeric_positions(head: Rows) -> tuple[int, ...]:
    """The commonest layout of numbers, favouring wide ones over a long list of 'key, value' metadata."""
    rows = list(head.values())
    sample = rows[:: len(rows) // 150 + 1]
    layouts = Counter(tuple(place for place, cell in enumerate(cells) if is_number(cell)) for cells in sample)
    return max(
        layouts, key=lambda layout: layouts[layout] * min(len(layout), 3) ** 2 * (1 + (layouts[layout] > 1)), default=()
    )


def _at(cells: list[str], positions: tuple[int, ...]) -> list[str]:
    return [cells[position] for position in positions if position < len(cells)]


def _texts(cells: list[str], numeric: tuple[int, ...]) -> list[str]:
    return [cell for cell in _at(cells, numeric) if not (is_missing(cell) or is_number(cell))]


def _is_data(cells: list[str], numeric: tuple[int, ...]) -> bool:
    return not _texts(cells, numeric) and any(map(is_number, _at(cells, numeric)))


def _is_header(cells: list[str], numeric: tuple[int, ...]) -> bool:
    """Text over (nearly) all the numbers, and not one marker repeated."""
    texts = set(_texts(cells, numeric))
    covered = len(_texts(cells, numeric)) >= max(0.6 * len(numeric), 1) or (
        len(texts) == 1 == len(numeric) - 1 and not cells[0]
    )
    return covered and (len(texts) > 1 or len(_texts(cells, numeric)) == 1)


def _first_data_row(head: Rows, numeric: tuple[int, ...]) -> int:
    """The start of the longest block. Markers and a repeated header continue a block; a new header starts one."""
    blocks: list[list[int]] = []
    headers: list[list[str]] = []
    fresh = True
    for index, cells in head.items():
        if _is_data(cells, numeric):
            if fresh:
                blocks.append([])
            blocks[-1].append(index)
            fresh = False
        elif _is_header(cells, numeric):
            shape = [re.sub(r"[\d.,:]+", "", cell) for cell in cells]
            lone_marker = len(numeric) == 1 and blocks and len(blocks[-1]) > 1
            fresh |= shape not in headers and not lone_marker
            headers.append(shape)
    return max(blocks, key=len)[0] if blocks else next(index for index in head if any(map(is_number, head[index])))


def _as_headings(sheet: Sheet, index: int, width: int) -> list[str]:
    """A row above the numbers, without a comment sign, and with names that contain spaces kept whole."""
    cells = sheet.cells(index)
    if sheet.separator == " ":
        line = re.sub(r"^\s*(#+|%(?=\s*[a-zA-Z]{2})|//|!)", "", sheet.rows[index]).strip()
        with_units = re.findall(r'"[^"]*"|\S+(?: ?\[[^\]]*\]| ?\([^)]*\))?', line)
        ways = (
            sheet.split(line),
            with_units,
            re.split(r"\s{2,}|\t", line),
            re.split(r"(?<=[\])])\s+|\s*[,;]\s*", line),
        )
        return [cell.strip('" ') for cell in next((way for way in ways if len(way) == width), ways[0])]
    return [re.sub(r"^(#+|//) *(?=\S)", "", cells[0]), *cells[1:]]


def _header_rows(above: Rows, numeric: tuple[int, ...], is_known: Callable[[str], bool]) -> tuple[int, int, list[int]]:
    """Indices of the names, the units (-1 for none) and the rows of labels."""

    def all_units(index: int) -> bool:
        cells = [cell for cell in _at(above[index], numeric) if cell]
        return sum(units.is_unit(cell) and not is_number(cell) for cell in cells) > len(cells) / 2

    def known(index: int) -> int:
        return sum(map(is_known, _texts(above[index], numeric)))

    def names_something(index: int) -> bool:
        cells = above[index]
        if index == max(above) and len(cells) > max(numeric) and known(index) and not any(map(is_number, cells)):
            return True
        return _is_header(cells, numeric) and not any(map(is_number, _at(cells, numeric)))

    def rank(index: int) -> tuple[int, bool, int]:
        return known(index), len(candidates) == 1 or not all_units(index), index

    candidates = [index for index in above if names_something(index)]
    # Metadata can mention what is sought, so a far row must beat the nearest ones outright.
    candidates = [index for index in candidates if index in list(above)[-3:] or known(index) > 1]
    if not candidates:
        return -1, -1, []
    names_at = max(candidates, key=lambda index: (min(rank(index)[0], 2), *rank(index)[1:]))
    below = [index for index in above if index > names_at]
    units_at = next((index for index in [*below[:3], names_at - 1] if index in above and all_units(index)), -1)
    if units_at < 0 and len(below) == 1 and _is_header(above[below[0]], numeric):
        units_at = below[0] if any(units.is_unit(cell) for cell in _texts(above[below[0]], numeric)) else -1
    if units_at < 0 and not known(names_at) and all_units(names_at):
        return -1, names_at, []
    labels_at = [index for index in range(names_at - 3, names_at + 3) if index in above]
    return names_at, units_at, [index for index in labels_at if index not in (names_at, units_at)]


def _column_texts(sheet: Sheet, span: range, width: int) -> tuple[list[str], Ints]:
    """Each column as one string, and the number of cells [T] in each row. Chunks keep a million rows small."""
    pieces: list[list[str]] = [[] for _ in range(width)]
    counts: list[int] = []
    for start in span[::_CHUNK_ROWS]:
        rows = list(map(sheet.split, sheet.rows[start : min(start + _CHUNK_ROWS, span.stop)]))
        counts += map(len, rows)
        columns = zip_longest(*rows, fillvalue="")
        for piece in pieces:
            piece.append("\n".join(next(columns, [""] * len(rows))))
    return ["\n".join(piece) for piece in pieces], np.array(counts)


def _rows_matching(pattern: str, text: str, length: int) -> Flags:
    """Which cells of a column start with `pattern`."""
    flags, row, offset = np.zeros(length, dtype=bool), -1, 0
    text = f"\n{text}"
    for found in re.finditer(rf"\n(?={pattern})", text):
        row += text.count("\n", offset, found.end())
        flags[row], offset = True, found.end()
    return flags


def _faults(sheet: Sheet, texts: list[str], counts: Ints, numeric: tuple[int, ...], width: int) -> dict[str, Flags]:
    """Rows whose cells cannot be trusted to be in their columns."""
    label = r" *(?!(?i:nan|inf|n/?a|null|none)\b|#[A-Z])[^\W\d]|#(?![A-Z])"
    faults = {"text in place of numbers": _rows_matching(label, texts[numeric[0]], len(counts))}
    if sheet.separator in (",", " ") and width < len(texts):
        faults["more values than columns"] = _rows_matching(r" *[-+.]?\d", texts[width], len(counts))
    if sheet.separator:
        short = (counts <= max(numeric)) & (counts > 1)
        if sheet.separator != " ":
            short[:-1] = False  # other separators keep cells in place, unless the file stops in mid-line
        faults["fewer values than columns"] = short
    return faults


def _mark_later_tables(
    sheet: Sheet,
    lines: Ints,
    faults: dict[str, Flags],
    header: list[list[str] | None],
    numeric: tuple[int, ...],
    is_known: Callable[[str], bool],
    remarks: Remarks,
) -> None:
    """A repeated header continues the table, as after each segment of a test; another header ends it."""
    repeats = []
    for line in lines[faults["text in place of numbers"]][:_HEAD_ROWS]:
        cells = _as_headings(sheet, line - 1, len(header[0] or numeric))
        if cells == header[0]:
            repeats.append(line)
        elif cells not in header and len(numeric) > 1 and _is_header(cells, numeric):
            following = filled_rows(sheet, range(line, lines[-1]), 3).values()
            named = any(map(is_known, cells)) or any(_is_header(row, numeric) for row in following)
            if named and header[0] not in following and any(_is_data(row, numeric) for row in following):
                faults["part of another table"] = lines >= line
                remarks.warn(f"line {line} starts another table, which was not read; data.lines=[FIRST,LAST] chooses.")
                break
    if repeats:
        remarks.warn(
            f"the header is repeated on line {repeats[0]}, and the blocks were read as one test. "
            f"If they are separate specimens, choose one, as with --set 'data.lines=[1,{repeats[0] - 1}]'."
        )


def _filled_rightwards(cells: list[str]) -> list[str]:
    """A label stands for the blank cells to its right, as a merged cell does. The last entry serves all the rest."""
    filled = [""]
    for cell in cells:
        filled.append(re.sub(r"(?<=\d)(\.0)?e0$", "", cell) or filled[-1])
    return filled[1:] or [""]


def _holds_numbers(text: str) -> bool:
    first = re.search(r"^ *[-+−.,(]?\d.*", text, re.MULTILINE) if not text.isspace() else None
    return bool(first and (is_number(first[0].strip()) or is_clock(first[0].strip())))


def _column(position: int, text: str, names: list[str], unit_row: list[str], labels: list[list[str]]) -> Column:
    heading = "".join(_at(names, (position,)))
    name, unit = units.split_heading(heading)
    if below := "".join(_at(unit_row, (position,))):
        unit = below[1:-1].strip() if re.fullmatch(r"\[.*\]|\(.*\)", below) else below
    above = tuple(row[min(position, len(row) - 1)] for row in labels)
    return Column(position + 1, heading, "" if is_clock(name) else name, unit, above, text)
