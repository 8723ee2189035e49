"""Putting a failed call into words."""

from collections.abc import Callable

import numpy as np

from doe_rl.models.own.calling import FUNCTION_FAILED, REASONS
from doe_rl.models.own.failures import SimulationError
from doe_rl.models.own.packing import Packing
from doe_rl.support.arrays import Floats

Simulator = Callable[[Floats, Floats, int], None]  # the C function of `packing`, in Python


def attempt(simulator: Simulator, packing: Packing, values: Floats, results: Floats, rows: int) -> str | None:
    """Call `simulator`. Returns why it failed, if it did."""
    try:
        simulator(values, results, rows)
    except SimulationError as error:
        results[0] = np.nan
        return str(error)
    if np.isfinite(results).all():
        return None
    slot = next(slot for slot in packing.results if not np.isfinite(results[slot.place(rows)]).all())
    part = results[slot.place(rows)]
    first = int(np.argmin(np.isfinite(part)))
    return f"it gave {part[first]} for {slot.name}{f' at row {first + 1}' if slot.columns else ''}"


def explain_again(simulator: Simulator, packing: Packing, status: int, values: Floats, rows: int) -> str:
    """Compiled code keeps no traceback, so the call that failed is repeated in Python."""
    if status != FUNCTION_FAILED:
        return REASONS[status - 1]
    with np.errstate(all="ignore"):
        reason = attempt(simulator, packing, values, np.zeros(packing.result_count(rows)), rows)
    return reason or "it fails only when compiled (model.compile = false avoids that)"
