"""A user's own class, for vendor APIs. It needs `read`, `move` and `stop`, and may have `start` and `close`."""

import contextlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from doe_rl.rig.drivers.base import Driver
from doe_rl.rig.endings import Fault
from doe_rl.rig.settings import PythonSettings
from doe_rl.support.errors import UserError, suggest


class PythonDriver(Driver):
    def __init__(self, settings: PythonSettings, source: str) -> None:
        self._name, self._home = settings.name, settings.file or settings.module
        try:
            module = self._guarded("importing", _import, settings)
        except Fault as error:
            raise UserError(f"{source}: python: {error} Correct it.") from error
        classes = [name for name, item in vars(module).items() if isinstance(item, type)]
        if not callable(kind := getattr(module, settings.name, None)):
            raise UserError(f"{source}: python.class: there is no '{settings.name}'. {suggest(settings.name, classes)}")
        if missing := [name for name in ("read", "move", "stop") if not callable(getattr(kind, name, None))]:
            raise UserError(f"{source}: python.class: {settings.name} has no method '{missing[0]}'. Add it.")
        self._machine = self._guarded(f"{self._name}()", lambda: kind(**settings.options))

    def read(self) -> Mapping[str, float]:
        return self._call("read")

    def move(self, setpoints: dict[str, float], seconds: float) -> None:
        self._call("move", setpoints, seconds)

    def start(self) -> None:
        self._call("start")

    def stop(self) -> None:
        self._call("stop")

    def close(self) -> None:
        self._call("close")

    def _call(self, method: str, *arguments: Any) -> Any:
        function = getattr(self._machine, method, lambda: None)
        return self._guarded(f"{self._name}.{method}", function, *arguments)

    def _guarded(self, what: str, function: Any, *arguments: Any) -> Any:
        try:
            with contextlib.redirect_stdout(sys.stderr):  # stdout is for results
                return function(*arguments)
        except (Exception, SystemExit) as error:
            lines = [
                frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == self._home
            ]
            place = f"{self._home}, line {lines[-1]}" if lines else self._home
            raise Fault(f"{place}: {what} raised {type(error).__name__}: {error}.") from error


def _import(settings: PythonSettings) -> Any:
    if settings.file is None:
        return importlib.import_module(str(settings.module))
    path = Path(settings.file)
    spec = importlib.util.spec_from_file_location(f"doe_rl_rig_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("this is not a .py file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for a vendor's module beside it
    spec.loader.exec_module(module)
    return module
