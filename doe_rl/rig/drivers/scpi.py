"""Instruments that speak SCPI, or any other protocol of text lines, through PyVISA.

A query may be repeated; a move never is. Each set of queries ends with the identity query. If its reply comes in
turn, none before it was late, doubled or split, so each number belongs to its channel.
"""

import contextlib
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from doe_rl.rig.drivers.base import Driver
from doe_rl.rig.endings import Fault
from doe_rl.rig.settings import PLACEHOLDER, ScpiSettings
from doe_rl.rig.setup import Setup, Values
from doe_rl.rig.signals import uninterrupted
from doe_rl.support.errors import UserError, import_extra

ResultT = TypeVar("ResultT")
_OVERFLOW = 9e37  # SCPI writes infinity as 9.9E37, and not-a-number as 9.91E37
_STALE_LINES = 20
_STOP_ATTEMPTS = 5


class ScpiDriver(Driver):
    def __init__(self, setup: Setup, settings: ScpiSettings) -> None:
        self._setup, self._settings, self._visa = setup, settings, import_extra("pyvisa", "rig")
        self._serial = settings.resource.upper().startswith("ASRL")
        self._link: Any = None
        self._in_step = False
        self._position: Values = {}
        try:
            self._visa.rname.parse_resource_name(settings.resource)
            self._manager = self._visa.ResourceManager(settings.backend)
        except (ValueError, OSError) as error:
            raise UserError(f"{setup.source}: scpi.resource or scpi.backend: {error} Correct it.") from None
        try:
            self._exchange([], lambda replies: None, settings.retries)
        except BaseException:
            self.close()
            raise

    def read(self) -> Values:
        channels = {name: self._setup.channels[name] for name in self._setup.measured}
        queries = list(dict.fromkeys(str(channel.read) for channel in channels.values()))

        def parse(replies: dict[str, str]) -> Values:
            return {name: self._number(replies[str(item.read)], item.field) for name, item in channels.items()}

        self._position = self._exchange(queries, parse, self._settings.retries)
        return self._position

    def start(self) -> None:
        if query := self._settings.error_query:
            for _ in range(_STALE_LINES):  # errors from before are not this test's
                if not self._exchange([query], _error_in, self._settings.retries):
                    break
        self._command(self._settings.start)

    def move(self, setpoints: Values, seconds: float) -> None:
        channels = self._setup.channels
        texts = {name: _decimal(value, channels[name].decimals) for name, value in setpoints.items()}
        texts["seconds"] = _decimal(seconds, 6)
        for name in self._setup.ramped:
            # Controllers reject a rate of zero.
            least = (channels[name].tolerance or 0.0) / abs(channels[name].scale)
            texts[f"{name}_rate"] = _decimal(max(abs(setpoints[name] - self._position[name]), least) / seconds, 9)
        self._command([PLACEHOLDER.sub(lambda found: texts[found[1]], line) for line in self._settings.move])

    def stop(self) -> None:
        for _ in range(_STOP_ATTEMPTS):
            try:
                # It goes out at once, but an old reply must not pass for its confirmation.
                trusted = self._in_step or self._link is None
                self._link = self._link or self._open()
                for line in self._settings.stop:
                    self._link.write(line)
                self._find_step()
                if trusted:
                    return
            except Exception as error:  # PyVISA's backends raise many unrelated types
                trouble = error
                self._recover(error)
        raise Fault(f"{self._settings.resource} did not confirm it ({_brief(trouble)})")

    def close(self) -> None:
        link, self._link, self._in_step = self._link, None, False
        if link is not None:
            with contextlib.suppress(Exception):
                link.close()

    def _command(self, lines: list[str]) -> None:
        for number, line in enumerate(lines, start=1):
            try:
                with uninterrupted():
                    self._link.write(line)
            except Exception as error:
                self.close()
                raise Fault(f"'{line}' may not have reached {self._settings.resource} ({_brief(error)}).") from error
            # A line lost with the link must not be followed by the next, which might act on an old set-point.
            retries = self._settings.retries if number == len(lines) else 0
            if (query := self._settings.error_query) and (complaint := self._exchange([query], _error_in, retries)):
                raise Fault(f"The rig rejected '{line}': {complaint!r}.")

    def _exchange(self, queries: list[str], parse: Callable[[dict[str, str]], ResultT], retries: int) -> ResultT:
        settings = self._settings
        for _ in range(retries + 1):
            try:
                self._link = self._link or self._open()
                if not self._in_step:
                    self._find_step()
                self._in_step = False
                replies = {query: self._link.query(query).strip() for query in queries}
                if queries and settings.identity not in (fence := self._link.query(settings.identity_query)):
                    raise ValueError(f"the reply {fence[:80]!r} came out of turn")
                self._in_step = True
                return parse(replies)
            except Exception as error:
                trouble = error
                self._recover(error)
        raise Fault(f"No sound reply from {settings.resource} ({_brief(trouble)}).") from trouble

    def _find_step(self) -> None:
        """Skip whatever is left of earlier replies."""
        self._in_step, reply = False, None
        self._link.write(self._settings.identity_query)
        try:
            for _ in range(_STALE_LINES):
                if self._settings.identity in (reply := self._link.read()):
                    self._in_step = True
                    return
        except self._visa.VisaIOError:
            if reply is None:
                raise
        raise ValueError(f"it calls itself {str(reply)[:80]!r}, but scpi.identity is '{self._settings.identity}'")

    def _recover(self, error: Exception) -> None:
        self._in_step = False
        if isinstance(error, OSError) or not self._serial:  # reopening a serial port resets some devices
            self.close()
        if isinstance(error, OSError):
            time.sleep(0.1 * self._settings.timeout_seconds)

    def _open(self) -> Any:
        settings, constants = self._settings, self._visa.constants
        milliseconds = max(1, round(1e3 * settings.timeout_seconds))
        options = settings.model_dump(include={"read_termination", "write_termination"})
        if self._serial:
            options |= settings.model_dump(include={"baud_rate", "data_bits"})
            options |= {
                "parity": constants.Parity[settings.parity],
                "stop_bits": constants.StopBits(10 * settings.stop_bits),
            }
        return self._manager.open_resource(
            settings.resource, open_timeout=milliseconds, timeout=milliseconds, encoding="latin-1", **options
        )

    def _number(self, reply: str, field: int | None) -> float:
        parts = re.split("[,;]", reply) if field else [reply]
        text = parts[(field or 1) - 1].strip() if (field or 1) <= len(parts) else ""
        if not (found := re.fullmatch(self._settings.number, text)):
            raise ValueError(f"the reply {reply[:80]!r} does not match scpi.number")
        if not abs(value := float(found[found.lastindex or 0])) < _OVERFLOW:
            raise ValueError(f"the reply {reply[:80]!r} means an overload")
        return value


def _error_in(replies: dict[str, str]) -> str | None:
    (reply,) = replies.values()
    if not (found := re.fullmatch(r'([+-]?\d+)(?:,\s*"?[ -~]*"?)?', reply)):
        raise ValueError(f"the reply {reply[:80]!r} is no error code")
    return reply if int(found[1]) else None


def _decimal(value: float, decimals: int) -> str:
    """Without an exponent, so that a line cut short can only ask for less."""
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def _brief(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or getattr(error, "description", None) or error).rstrip(".")
