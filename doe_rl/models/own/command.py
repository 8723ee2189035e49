"""An external solver, run without a shell in a fresh folder for each simulation.

It finds the model's files, `parameters.json` and `inputs.csv` there, and leaves `outputs.csv`.
"""

import contextlib
import hashlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from doe_rl.models.own.failures import SimulationError
from doe_rl.models.own.isolation import end_process
from doe_rl.models.own.settings import OwnSettings
from doe_rl.models.own.snapshot import fingerprint
from doe_rl.models.own.solver_output import read_outputs
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError, require_known
from doe_rl.support.home import cache_folder
from doe_rl.support.storage import read_arrays, write_arrays

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_PYTHON, _KIND = "python", "solver result"
_PARAMETERS, _INPUTS, _OUTPUTS = "parameters.json", "inputs.csv", "outputs.csv"


def find_program(settings: OwnSettings, folder: Path) -> Path:
    """The program that the command starts: this Python, one of the model's files, or one that is installed."""
    assert settings.command
    first = settings.command[0]
    for word in settings.command:
        require_known(_PLACEHOLDER.findall(word), [*settings.parameters, _PYTHON], where="command", kind="placeholder")
    if taken := [name for name in (_PARAMETERS, _INPUTS, _OUTPUTS) if (folder / name).exists()]:
        raise UserError(f"files: {taken[0]} is written anew for each simulation. Rename yours.")
    if first == f"{{{_PYTHON}}}":
        return Path(sys.executable)
    if (folder / (name := first.removeprefix("./"))).is_file() and Path(name).name == name:
        return folder / name
    # A relative path would depend on where doe-rl is started, as would a search that Windows begins there.
    found = shutil.which(first)
    if found is None or not Path(found).is_absolute():
        raise UserError(
            f"command: there is no program {first!r}. Give its full path, put it on the PATH, or name it as model.file."
        )
    return Path(found)


class CommandSimulator:
    """Called like the C function of `packing`."""

    def __init__(self, settings: OwnSettings, folder: Path) -> None:
        assert settings.command
        self._settings, self._folder, self._words = settings, folder, settings.command[1:]
        self._program = find_program(settings, folder)
        if self._program.parent == folder:
            self._program.chmod(0o700)
        self._cache = cache_folder() / "solver" / self._identity() if settings.cache else None

    def __call__(self, values: Floats, results: Floats, rows: int) -> None:
        entry = self._cache and self._cache / f"{hashlib.sha256(values.tobytes()).hexdigest()}.safetensors"
        if entry:
            with contextlib.suppress(UserError, KeyError, ValueError):  # absent or damaged
                results[:] = read_arrays(entry, _KIND)[0]["outputs"]
                return
        count = len(self._settings.parameters)
        parameters = dict(zip(self._settings.parameters, values[:count].tolist(), strict=True))
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as place:
                results[:] = self._run(Path(place), parameters, values[count:].reshape(-1, rows).T).T.ravel()
        except OSError as error:
            raise SimulationError(f"{self._program.name} could not be run ({error.strerror})") from None
        if entry and np.isfinite(results).all():  # a failure may be the licence server's, so it is not kept
            with contextlib.suppress(UserError):
                write_arrays(entry, _KIND, {"outputs": results}, {})

    def _run(self, place: Path, parameters: dict[str, float], inputs: Floats) -> Floats:
        shutil.copytree(self._folder, place, dirs_exist_ok=True)
        (place / _PARAMETERS).write_text(json.dumps(parameters, indent=2), encoding="utf-8")
        lines = [",".join(self._settings.inputs), *(",".join(map(repr, row)) for row in inputs.tolist())]
        (place / _INPUTS).write_text("\n".join(lines) + "\n", encoding="utf-8")
        filled = {_PYTHON: sys.executable, **{name: repr(value) for name, value in parameters.items()}}
        words = [_PLACEHOLDER.sub(lambda match: filled[match[1]], word) for word in self._words]
        with tempfile.TemporaryFile() as printed:
            process = subprocess.Popen([self._program, *words], cwd=place, stdout=printed, stderr=printed)
            # A timer, since waiting with a time-out polls, which would slow a quick solver.
            timer = threading.Timer(self._settings.timeout, end_process, [process])
            began = time.monotonic()
            timer.start()
            status = process.wait()
            timer.cancel()
            timer.join()
            if status and time.monotonic() - began >= self._settings.timeout:
                limit = f"{self._settings.timeout:g} s (model.timeout_seconds allows more)"
                raise SimulationError(f"the command had not finished after {limit}")
            if status or not (place / _OUTPUTS).is_file():
                printed.seek(max(0, printed.seek(0, 2) - 300))
                tail = printed.read().decode(errors="replace").strip().splitlines()[-3:]
                ending = f"ended with status {status}" if status else f"wrote no {_OUTPUTS}"
                raise SimulationError(
                    f"the command {ending}" + (f", after printing {' '.join(tail)!r}" if tail else "")
                )
        return read_outputs(place / _OUTPUTS, list(self._settings.outputs), len(inputs))

    def _identity(self) -> str:
        """Of what a result depends on: the command, its files, and the size and date of others that it names."""
        settings = self._settings
        named = [path for path in (self._program, *map(Path, self._words)) if path.is_absolute()]
        stamps = []
        for path in named:
            with contextlib.suppress(OSError):
                stamps += [] if path.parent == self._folder else [str(path), path.stat().st_size, path.stat().st_mtime]
        channels = [list(names) for names in (settings.parameters, settings.inputs, settings.outputs)]
        files = [str(path) for path in sorted(self._folder.iterdir())]
        return fingerprint({"command": settings.command, "files": files, "channels": channels, "stamps": stamps})[:32]
