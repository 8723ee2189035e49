"""Ctrl-C, SIGTERM and a closed terminal: each ends the test, but none cuts a command, a record or the safe-stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGTSTP")  # Ctrl-Z would leave the rig unwatched


class _State(threading.local):
    requested = False
    holds = 0


_state = _State()


@contextlib.contextmanager
def stop_signals() -> Iterator[None]:
    """Inside, each of these signals raises KeyboardInterrupt. Only the main thread can receive them."""
    main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _NAMES if main and hasattr(signal, name)]
    _state.requested, _state.holds = False, 0
    # Under nohup the user has asked to outlive the terminal.
    wanted = [n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _request_stop) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
        _state.requested, _state.holds = False, 0


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1
    raise_if_stopped()


def hold_signals() -> None:
    """For the rest of the `stop_signals` block."""
    _state.holds += 1


def stop_requested() -> bool:
    return _state.requested


def raise_if_stopped() -> None:
    """Also catches up on an interrupt that a driver or a library swallowed."""
    if _state.requested and not _state.holds:
        raise KeyboardInterrupt


def _request_stop(number: int, frame: object) -> None:
    _state.requested = True
    raise_if_stopped()
