"""The rig file's limits. Nothing here asks the policy or the model, and nothing is clipped."""

import math

import numpy as np

from doe_rl.rig.setup import CATCH_UP, CLOCK, Setup, Values
from doe_rl.rig.template import reach
from doe_rl.support.errors import UserError

_ROUNDING = 1e-12


def out_of_range(setup: Setup, values: Values) -> str | None:
    """Words for the first value outside its limits. The clock's limits count from the start of the test."""
    for name, value in values.items():
        low, high = setup.channels[name].limits or (-math.inf, math.inf)
        value -= setup.zero.get(name, 0.0) if name == CLOCK else 0.0
        if value < low - _ROUNDING * abs(low) or value > high + _ROUNDING * abs(high):
            return f"{name} {setup.show(name, value)} is outside its limits, {low:g} to {setup.show(name, high)}"
    return None


def too_fast(setup: Setup, before: Values, after: Values, seconds: float) -> str | None:
    """Words for the first channel that changes faster than `max_rate`, by more than its tolerance."""
    for name, value in after.items():
        channel, distance = setup.channels[name], abs(value - before.get(name, value))
        if channel.max_rate and distance - (channel.tolerance or 0.0) > channel.max_rate * seconds * (1 + _ROUNDING):
            rate, most = setup.show(name, distance / max(seconds, 1e-9)), setup.show(name, channel.max_rate)
            return f"{name} at {rate}/s is above its max_rate, {most}/s"
    return None


def off_course(setup: Setup, values: Values, origin: Values, target: Values) -> str | None:
    """Words for the first axis that is not between `origin` and `target`, within its tolerance."""
    for name in setup.axes:
        (low, high), slack = sorted((origin[name], target[name])), setup.channels[name].tolerance or 0.0
        if not low - slack <= values[name] <= high + slack:
            place = "at" if low == high else f"between {low:.6g} and"
            return f"{name} is {setup.show(name, values[name])}, but should be {place} {setup.show(name, high)}"
    return None


def check_rates(setup: Setup) -> None:
    """Refuse a policy with a ramp that is too fast wherever it is taken."""
    actions = setup.experiment.actions
    start = setup.to_rig(actions.moves.start)
    for name, increments in zip(actions.names, actions.moves.increments, strict=True):
        end = setup.to_rig(actions.moves.start + increments / setup.experiment.sub_steps)
        seconds = CATCH_UP * setup.in_seconds(end[CLOCK] - start[CLOCK]) if setup.timed else setup.settings.step_seconds
        if seconds and (breach := too_fast(setup, start, end, seconds)):
            remedy = "Train with slower ramps." if setup.timed else "Raise step_seconds."
            raise UserError(f"{setup.source}: in action '{name}', {breach}. {remedy}")


def concerns(setup: Setup) -> list[str]:
    """What the operator should know about the limits before the test starts."""
    ends = [setup.to_rig(end) for end in reach(setup.experiment)]
    known = [name for name in setup.axes if name in setup.zero or not setup.channels[name].tare]
    found = [
        f"The policy may ask for more than the rig allows: {breach}. The test would stop before that step; "
        f"narrow the experiment's limits.{name} to keep the policy inside."
        for name in known
        if (breach := next(filter(None, (out_of_range(setup, {name: end[name]}) for end in ends)), None))
    ]
    if unguarded := [name for name in setup.sensors if not np.isfinite(setup.channels[name].limits or []).any()]:
        found.append(f"No limit is set on {', '.join(unguarded)}.")
    return found
