from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from doe_rl.cli.options import JsonOption, RunArgument, SeedOption
from doe_rl.cli.output import print_json, print_notes, print_table


def command(
    run: RunArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Default: RUN/protocol.csv.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Write a loading table, its plot and the expected error bars."""
    from doe_rl.workflows.design import design

    table = out or run / "protocol.csv"
    result, plot = design(run, out=table, seed=seed), table.with_suffix(".png")
    if as_json:
        print_json({**vars(result), "table": table, "plot": plot})
        return
    print("Loading:", ", ".join(f"{len(list(repeats))} x {name}" for name, repeats in groupby(result.actions)))
    rows = [
        (name, item["value"], _half_width(item["before"]), _half_width(item["after"]), item["unit"])
        for name, item in result.parameters.items()
    ]
    title = f"Expected 95 % error bars ({result.information:.1f} nat gained)"
    print_table(["parameter", "prior value", "before", "after", "unit"], rows, title=title)
    print_notes(result.parameters)
    print(f"Wrote {table} ({len(result.inputs)} readings) and {plot}")


def _half_width(value: float) -> str:
    """Three digits, without an exponent for moduli in MPa."""
    return f"± {float(f'{value:.3g}'):g}"
