"""A co-simulation FMU (FMI 2 or 3), run from its start through the rows."""

import contextlib
import itertools
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.models.own.failures import SimulationError
from doe_rl.models.own.settings import CLOCK, OwnSettings
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError, import_extra, suggest

_ROLES = {"parameters": ("parameter",), "inputs": ("input",), "outputs": ("output", "local")}
_PIECES_OF_A_RAMP = 10


def check_fmu(settings: OwnSettings, folder: Path) -> None:
    """Refuse an FMU that does not fit the settings, and warn of units that differ. None of its code runs."""
    fmpy, path = import_extra("fmpy", "fmu"), folder / Path(str(settings.file)).name
    description = _read_description(path)
    if description.coSimulation is None or description.fmiVersion == "1.0":
        raise UserError(f"{path.name} is not a co-simulation FMU of FMI 2 or 3. Export it as one.")
    if fmpy.platform not in (platforms := fmpy.supported_platforms(str(path))):
        found = ", ".join(platforms) or "nothing"
        raise UserError(f"{path.name} is built for {found}, not {fmpy.platform}. Export it on such a system.")
    for role in _ROLES:
        for name, variable in _find_variables(settings, description, role).items():
            stated, declared = (
                getattr(settings, role)[name],
                variable.unit or getattr(variable.declaredType, "unit", ""),
            )
            if declared and _spelling(declared) != _spelling(stated):
                warnings.warn(
                    f"{path.name} declares {variable.name!r} in {declared!r}, but model.{role} says {stated!r}. "
                    "Values pass unconverted, so state the FMU's unit.",
                    stacklevel=2,
                )


def _spelling(unit: str) -> str:
    return "".join(letter for letter in unit if letter not in " .*^()").removeprefix("1")


def _read_description(path: Path) -> Any:
    fmpy = import_extra("fmpy", "fmu")
    try:
        return fmpy.read_model_description(str(path), validate=False)
    except Exception as error:  # FMPy raises plain exceptions
        raise UserError(f"{path.name} is not an FMU that FMPy reads ({error}). Export it again.") from None


def _find_variables(settings: OwnSettings, description: Any, role: str) -> dict[str, Any]:
    real = {
        variable.name: variable
        for variable in description.modelVariables
        if variable.type in ("Real", "Float64") and variable.causality in _ROLES[role] and not variable.dimensions
    }
    wanted = {name: settings.variables.get(name, name) for name in getattr(settings, role) if name != CLOCK}
    if missing := [name for name in wanted.values() if name not in real]:
        remedy = suggest(missing[0], real)
        raise UserError(f"{role}: the FMU has no real {role[:-1]} called '{missing[0]}'. {remedy:.400}")
    return {name: real[theirs] for name, theirs in wanted.items()}


class FmuSimulator:
    """Called like the C function of `packing`."""

    def __init__(self, settings: OwnSettings, folder: Path, start: dict[str, float]) -> None:
        self._fmpy, path = import_extra("fmpy", "fmu"), folder / Path(str(settings.file)).name
        self._settings, self._description = settings, _read_description(path)
        self._parameters, self._inputs, self._outputs = (
            [variable.valueReference for variable in _find_variables(settings, self._description, role).values()]
            for role in _ROLES
        )
        names = [CLOCK, *(name for name in settings.inputs if name != CLOCK)]
        self._order = [list(settings.inputs).index(name) for name in names]
        self._start = np.array([start.get(name, 0.0) for name in names])
        self._ramped = np.array([name in settings.ramped for name in names[1:]], dtype=bool)
        self._folder = self._fmpy.extract(str(path), tempfile.mkdtemp())
        self._version_2, self._instance = self._description.fmiVersion.startswith("2"), None

    def __call__(self, values: Floats, results: Floats, rows: int) -> None:
        count = len(self._parameters)
        table = np.vstack([self._start, values[count:].reshape(-1, rows)[self._order].T])
        if (np.diff(table[:, 0]) < 0.0).any():
            raise SimulationError("time must not decrease, nor begin before actions.start.time")
        try:
            results[:] = np.transpose(self._simulate(values[:count], table)).ravel()
        except Exception as error:  # FMPy raises plain exceptions
            self._instance = None  # FMI allows no more calls after some errors
            raise SimulationError(f"the FMU stopped: {str(error).rstrip('.')}") from None

    def _simulate(self, parameters: Floats, table: Floats) -> list[list[float]]:
        """Outputs for all the rows of `table` [1 + T, I] but the first, which is the start. Time comes first."""
        fmu = self._fresh_instance()
        write, read = (fmu.setReal, fmu.getReal) if self._version_2 else (fmu.setFloat64, fmu.getFloat64)
        timing = {"tolerance": self._settings.tolerance, "startTime": float(table[0, 0])}
        write(self._parameters, parameters.tolist())
        if self._version_2:
            fmu.setupExperiment(**timing)
        fmu.enterInitializationMode(**({} if self._version_2 else timing))
        write(self._inputs, table[0, 1:].tolist())
        fmu.exitInitializationMode()
        outputs, ramps = [], bool(self._ramped.any())
        for before, after in itertools.pairwise(table):
            began, duration, ends = float(before[0]), float(after[0] - before[0]), after[1:]
            pieces = (_PIECES_OF_A_RAMP if ramps else 1) if duration else 0
            if self._settings.step_size:
                pieces = math.ceil(duration / self._settings.step_size - 1e-9)
            for piece in range(pieces):
                middle = ends + self._ramped * ((piece + 0.5) / pieces - 1.0) * (ends - before[1:]) if ramps else ends
                write(self._inputs, middle.tolist())
                answer = fmu.doStep(began + duration * piece / pieces, duration / pieces)
                if not self._version_2 and answer[1]:
                    raise SimulationError(f"it asked to end the simulation at time {began:g}")
            if ramps or not pieces:
                write(self._inputs, ends.tolist())
            outputs.append(read(self._outputs))
        return outputs

    def _fresh_instance(self) -> Any:
        if self._instance is not None:
            try:
                self._instance.reset()
                return self._instance
            except Exception:  # some FMUs cannot be reset
                with contextlib.suppress(Exception):
                    self._instance.freeInstance()
        self._instance = self._fmpy.instantiate_fmu(self._folder, self._description, "CoSimulation")
        return self._instance
