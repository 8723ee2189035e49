"""What went wrong in a user's model. Kernels only learn that a block failed; the reason waits here."""

import multiprocessing
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from doe_rl.models.base import Model
from doe_rl.models.engine import advance_plainly
from doe_rl.models.own.calling import REASONS, TOO_LONG
from doe_rl.models.own.settings import OwnSettings
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import ModelError, UserError
from doe_rl.support.notices import Notice, announce


class SimulationError(Exception):
    """One simulation failed. The text says why, without a full stop."""


class FailedRun(NamedTuple):
    parameters: Floats
    explain: Callable[[], str]  # may run the function again, so it waits until someone asks


class FailureLog:
    """Tells the user of the first failure, and keeps what must stop the run until Python can raise it."""

    def __init__(self, name: str, parameters: Sequence[str]) -> None:
        self.name, self._parameters = name, parameters
        self.fatal: BaseException | None = None
        self._latest: FailedRun | None = None
        self._untold: FailedRun | None = None
        self._told = False
        self._kinds_told: set[str] = set()
        self._files: set[str] = set()

    def meet(self, file: str) -> None:
        """The same code in another place belongs to another experiment, whose user has been told nothing yet."""
        if file not in self._files:
            self._files.add(file)
            self._told = False
            self._kinds_told.clear()

    def note(self, status: int, failure: FailedRun) -> None:
        self._latest = failure
        if status == TOO_LONG:  # no fault of these parameters, so leaving them out would mislead
            self.fatal = UserError(f"Model '{self.name}' stopped: {REASONS[status - 1]}.")
        elif not self._told and self._untold is None:
            self._untold = failure

    def tell_once(self, notice: Notice) -> None:
        """Copies of a model share their log. A pool's process keeps quiet, since its parent loaded the model too."""
        if notice.kind not in self._kinds_told and multiprocessing.parent_process() is None:
            self._kinds_told.add(notice.kind)
            announce(notice)

    def describe(self, failure: FailedRun, place: str = "") -> str:
        values = zip(self._parameters, failure.parameters, strict=True)
        listed = ", ".join(f"{name} {value:.6g}" for name, value in values)
        return f"Model '{self.name}' failed{place} for {listed}: {failure.explain()}."

    def take_error(self, parameters: Floats, place: str) -> ModelError | None:
        """The latest failure as an error, which takes the place of the warning."""
        self._untold, latest = None, self._latest
        return latest and ModelError(self.describe(FailedRun(parameters, latest.explain), place))

    def dismiss(self) -> None:
        self._untold = None

    def attend(self) -> None:
        if self.fatal is not None:
            fatal, self.fatal, self._untold = self.fatal, None, None
            raise fatal
        if (failure := self._untold) is not None:
            self._told, self._untold = True, None
            message = (
                f"{self.describe(failure)} The run goes on without such simulations, and does not report them again. "
                "If these values are plausible, correct the model; if not, narrow the prior."
            )
            announce(Notice("model_failure", message))


@dataclass(frozen=True, eq=False)
class OwnModel(Model):
    """`slow_reason` says why a Python function is not compiled."""

    log: FailureLog = field(kw_only=True)
    slow_reason: str | None = field(kw_only=True)
    settings: OwnSettings = field(kw_only=True)

    def failure(self, status: int, parameters: Floats, place: str = "") -> ModelError:
        error = self.log.take_error(parameters, place) if status <= len(REASONS) else None
        self.pass_on_interrupt()
        return error or super().failure(status, parameters, place)

    def attempt(self, parameters: Floats, inputs: Floats) -> Floats:
        """Outputs [T, O] of a simulation that is allowed to fail: they are then NaN, and nobody is told."""
        outputs = np.empty((len(inputs), len(self.outputs)))
        if advance_plainly(self.compiled, parameters, self.initial_state.copy(), self.history(inputs), outputs):
            outputs[:] = np.nan
            self.log.dismiss()
        self.pass_on_interrupt()
        return outputs

    def pass_on_interrupt(self) -> None:
        super().pass_on_interrupt()
        self.log.attend()


def is_slow(model: Model) -> bool:
    """Whether each simulation goes through Python, or starts a program."""
    if not isinstance(model, OwnModel):
        return False
    return model.settings.kind in ("fmu", "command") or not model.settings.compile or bool(model.slow_reason)
