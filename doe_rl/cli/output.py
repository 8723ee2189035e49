"""What commands print. Results go to stdout; progress and warnings to stderr. Users' text is never read as markup."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def print_json(content: Mapping[str, Any]) -> None:
    from doe_rl.support.storage import plain

    print(json.dumps(plain(content), indent=2))


def say(message: str) -> None:
    print(message, file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"Warning: {message}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str | None = None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, title=title, title_justify="left")
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row))
    # A pipe or file has no width to wrap at.
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200).print(table)


def print_parameters(summary: Mapping[str, Mapping[str, Any]], *, title: str | None = None) -> None:
    """`Estimate.summary()` as a table, with each parameter's note below it."""
    rows = [(name, item["value"], item["low"], item["high"], item["unit"]) for name, item in summary.items()]
    print_table(["parameter", "value", "95 % low", "95 % high", "unit"], rows, title=title)
    print_notes(summary)


def print_notes(summary: Mapping[str, Mapping[str, Any]]) -> None:
    for name, item in summary.items():
        if item.get("note"):
            print(f"  {name}: {item['note']}.")
