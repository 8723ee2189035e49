"""From a `[model]` table that names a user's code to a model."""

import functools
import json
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.models.base import Channel, Parameter
from doe_rl.models.own.calling import REASONS
from doe_rl.models.own.compiled import NotCompiledError, compile_function
from doe_rl.models.own.explaining import explain_again
from doe_rl.models.own.failures import Failure, FailureLog, OwnModel
from doe_rl.models.own.function import UserFunction
from doe_rl.models.own.isolation import Workers
from doe_rl.models.own.links import make_chain, make_constants, make_state
from doe_rl.models.own.packing import CFunction
from doe_rl.models.own.settings import OwnSettings
from doe_rl.models.own.snapshot import fingerprint, take_snapshot
from doe_rl.models.python_link import PythonLink, address_of
from doe_rl.support.errors import UserError
from doe_rl.support.settings import validate

_loading = threading.Lock()


def build_own_model(table: Mapping[str, Any], *, key: str, start: Mapping[str, float], rows: int) -> OwnModel:
    """For tests of so many `rows`, whose inputs begin at `start`."""
    settings = validate(OwnSettings, table, where=f"{key}.")
    try:
        with _loading:
            engine = _load(json.dumps(table), fingerprint(table), tuple(start.items()))
    except UserError as error:
        raise UserError(f"{key}: {error}") from None
    return OwnModel(
        name=engine.name,
        parameters=tuple(
            Parameter(name, unit, low=-np.inf, onset=name in settings.onset)
            for name, unit in settings.parameters.items()
        ),
        inputs=tuple(Channel(*item) for item in settings.inputs.items()),
        outputs=tuple(Channel(*item) for item in settings.outputs.items()),
        engine=engine,
        initial_state=make_state(settings, start, rows),
        constants=make_constants(settings),
        failures=REASONS,
        log=engine.log,
        slow_reason=engine.slow_reason,
        replays=settings.replays,
    )


@functools.lru_cache(maxsize=4)
def _load(table: str, digest: str, start: tuple[tuple[str, float], ...]) -> "_OwnEngine":
    """Copies of an experiment share compiled code and workers. `digest` tells when a file has changed."""
    return _OwnEngine(OwnSettings.model_validate(json.loads(table)), dict(start))


class _OwnEngine:
    def __init__(self, settings: OwnSettings, start: dict[str, float]) -> None:
        self.name = Path(settings.file or (settings.command or [""])[0]).name
        self.log = FailureLog(self.name, list(settings.parameters))
        self.slow_reason: str | None = None
        self._snapshot = take_snapshot(settings.paths)
        folder = self._snapshot.path
        if settings.kind == "fmu":
            from doe_rl.models.own.fmu import check_fmu

            check_fmu(settings, folder)
        elif settings.kind == "command":
            from doe_rl.models.own.command import find_program

            find_program(settings, folder)
        elif self._compile(UserFunction(settings, folder)):
            return
        self._link = PythonLink(Workers(settings, folder, start, self.log))
        self._chain = self._link.chain()

    def chain(self) -> list[int]:
        return self._chain

    def _compile(self, user: UserFunction) -> bool:
        if not user.settings.compile:
            return False
        try:
            self._function = compile_function(user)
        except NotCompiledError as error:
            self.slow_reason = str(error)
            return False
        self._witness = CFunction(functools.partial(_note_failure, user, self.log))
        self._chain = make_chain(self._function.address, address_of(self._witness), user.settings)
        return True


def _note_failure(user: UserFunction, log: FailureLog, values: Any, results: Any, rows: int) -> None:
    try:
        status, kept = int(results[0]), np.array(values[: user.packing.value_count(rows)])
        explain = functools.partial(explain_again, user, user.packing, status, kept, rows)
        log.note(status, Failure(kept[: len(user.settings.parameters)], explain))
    except BaseException as error:  # nothing may unwind through compiled frames
        log.fatal = error
