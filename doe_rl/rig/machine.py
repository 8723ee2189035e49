"""A driver under watch: every reading, also those taken during a move, is checked against the limits."""

import math
import time
from collections.abc import Mapping
from numbers import Real

import numpy as np

from doe_rl.rig.drivers.base import Driver
from doe_rl.rig.drivers.manual import ManualDriver
from doe_rl.rig.drivers.python import PythonDriver
from doe_rl.rig.drivers.scpi import ScpiDriver
from doe_rl.rig.endings import Ending, Fault
from doe_rl.rig.history import History
from doe_rl.rig.limits import off_course, out_of_range, too_fast
from doe_rl.rig.setup import CLOCK, Setup, Values
from doe_rl.rig.signals import raise_if_stopped


def open_machine(history: History) -> "Machine":
    setup, settings = history.setup, history.setup.settings
    if settings.driver == "scpi" and settings.scpi:
        return Machine(setup, ScpiDriver(setup, settings.scpi), paced=True)
    if settings.driver == "python" and settings.python:
        return Machine(setup, PythonDriver(settings.python, setup.source), paced=True)
    return Machine(setup, ManualDriver(history), paced=False)


class Machine:
    """`paced` is false where a reading comes only once the step is done: from an operator, or in a dry run."""

    def __init__(self, setup: Setup, driver: Driver, *, paced: bool) -> None:
        self.setup, self.driver, self.paced = setup, driver, paced
        self._told = setup.to_rig(setup.experiment.actions.moves.start)
        self._sent = -math.inf
        self._seen: tuple[Values, float] | None = None

    def observe(self) -> Values:
        raise_if_stopped()
        setup, began = self.setup, time.monotonic()
        values = self._checked(self.driver.read())
        breach = out_of_range(setup, {name: x for name, x in values.items() if name != CLOCK or name in setup.zero})
        if self._seen is not None and self.paced:
            before, seconds = self._seen[0], time.monotonic() - self._seen[1]
            if setup.timed and values[CLOCK] < before[CLOCK]:
                raise Fault("The clock went backwards.", values)
            if setup.timed:
                seconds = max(seconds, setup.in_seconds(values[CLOCK] - before[CLOCK]))
            breach = breach or too_fast(setup, before, {name: values[name] for name in setup.measured}, seconds)
        if breach:
            raise Ending("limit", f"A limit was passed: {breach}.", values)
        self._seen = values, began
        return values

    def send(self, target: Values, seconds: float) -> None:
        raise_if_stopped()
        self._told, self._sent = target, time.monotonic()
        self.driver.move(self.setup.to_driver(target), seconds)

    def arrive(self, origin: Values, target: Values, seconds: float) -> Values:
        """Watch the rig until it has reached `target` and dwelt there, and return that reading."""
        setup, settings = self.setup, self.setup.settings
        if not self.paced:
            return self.observe()
        patience = time.monotonic() + seconds + settings.dwell_seconds + settings.settle_seconds
        settled = None
        while True:
            now = time.monotonic()
            values = self.observe()
            left = setup.in_seconds(target[CLOCK] - values[CLOCK]) if setup.timed else self._sent + seconds - now
            # Levels may overshoot as they settle, but a ramp that leaves its course is loading the specimen wrongly.
            levels = {name: target[name] for name in setup.axes if name not in setup.ramped}
            if astray := off_course(setup, values | levels, origin, target):
                raise Fault(f"The rig left its course: {astray}.", values)
            short = off_course(setup, values, target, target)
            if left <= 1e-6 and not short:
                settled = now if settled is None else settled
                if (left := settled + settings.dwell_seconds - now) <= 0.0:
                    return values
            elif now > patience:
                raise Fault(f"The rig did not arrive within settle_seconds: {short or 'its clock is behind'}.", values)
            time.sleep(min(settings.poll_seconds, left) if left > 0.0 else settings.poll_seconds)

    def watch(self, seconds: float) -> Values:
        """The last reading of so many seconds."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0.0:
            self.observe()
            time.sleep(min(self.setup.settings.poll_seconds, left))
        return self.observe()

    def _checked(self, numbers: object) -> Values:
        setup = self.setup
        names = setup.measured if self.paced else list(setup.channels)
        if not isinstance(numbers, Mapping):
            raise Fault(f"The driver's read() should return a dict of {', '.join(names)}, but gave {numbers!r}.")
        for name in names:
            value = numbers.get(name)
            if not isinstance(value, Real) or isinstance(value, bool) or math.isinf(value):
                raise Fault(f"The driver's read() should give a number for {name}, but gave {value!r}.")
            guarded = self.paced and np.isfinite(setup.channels[name].limits or []).any()
            if math.isnan(value) and (guarded or name in setup.experiment.input_names):
                raise Fault(f"{name} has no reading, so its limits cannot be checked.")
        unread = {**self._told, CLOCK: self._now()} if setup.timed else self._told
        return unread | setup.from_driver({name: float(numbers[name]) for name in names})

    def _now(self) -> float:
        """The computer's clock, which also runs between a kill and the resume."""
        return time.time() / self.setup.in_seconds(1.0)
