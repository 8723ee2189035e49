"""A user's Python function: importing it, calling it by its arguments' names, and saying why it failed."""

import ast
import contextlib
import inspect
import math
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.models.own.failures import SimulationError
from doe_rl.models.own.loops import limit_loops
from doe_rl.models.own.packing import Packing, Slot
from doe_rl.models.own.settings import OwnSettings
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError, suggest


class UserFunction:
    """Called like the C function of `packing`, but raises `SimulationError`. `folder` is the files' snapshot."""

    def __init__(self, settings: OwnSettings, folder: Path) -> None:
        self.settings, self.packing, self.name = settings, Packing(settings), str(settings.function)
        self.path = folder / Path(str(settings.file)).name
        tree, self.namespace = self._import()
        if not callable(self.namespace.get(self.name)):
            functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
            remedy = suggest(self.name, functions) if functions else "Define it."
            raise UserError(f"{self.path.name} has no function '{self.name}'. {remedy}")
        self.function: Callable[..., Any] = self.namespace[self.name]
        self.arguments = self._match_arguments()
        self._check_order(tree)
        self.is_scalar = not any(slot.is_array for slot in (*self.packing.values, *self.packing.results))
        self._places = [(slot.name, slot.before) for slot in self.arguments]

    def call_quickly(self, values: list[float]) -> tuple[float, ...] | None:
        """The results of a function that `is_scalar`; None if anything is amiss, which a full call will explain."""
        try:
            returned = self.function(**{name: values[place] for name, place in self._places})
            results = returned if type(returned) is tuple else (returned,)
            total = sum(results)
        except (Exception, SystemExit):
            return None
        is_sound = isinstance(total, float) and math.isfinite(total) and len(results) == len(self.packing.results)
        return results if is_sound else None

    def __call__(self, values: Floats, results: Floats, rows: int) -> None:
        arguments = {
            slot.name: values[slot.place(rows)].copy() if slot.is_array else values.item(slot.before)
            for slot in self.arguments
        }
        try:
            returned = self.function(**arguments)
        except (Exception, SystemExit) as error:
            raise SimulationError(self._describe(error)) from None
        slots = self.packing.results
        if len(slots) == 1 or not (isinstance(returned, tuple | list) or np.ndim(returned)):
            returned = self._as_parts(returned)
        if len(returned) != len(slots):
            raise SimulationError(f"{self._expectation()}, but returned {len(returned)} things")
        for slot, part in zip(slots, returned, strict=True):
            if type(part) is float and not slot.is_array:
                results[slot.before] = part
            else:
                results[slot.place(rows)] = self._numbers(part, slot, rows)

    def _as_parts(self, returned: Any) -> Any:
        """One result may stand alone, or in a sequence of one."""
        if isinstance(returned, Mapping | None):
            raise SimulationError(f"{self._expectation()}, but returned {'None' if returned is None else 'a dict'}")
        return returned if isinstance(returned, tuple | list) and len(returned) == 1 else (returned,)

    def _numbers(self, part: Any, slot: Slot, rows: int) -> Floats:
        place = slot.place(rows)
        try:
            numbers = np.asarray(part)
        except ValueError:
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "fiub":
            found = f"{part!r:.40}"
        elif numbers.size != place.stop - place.start or numbers.squeeze().ndim > 1:
            found = f"an array of shape {numbers.shape}" if numbers.ndim else "one number"
        else:
            return numbers.ravel()
        wanted = f"{place.stop - place.start} real numbers" if slot.is_array else "one real number"
        raise SimulationError(f"{self.name} should return {wanted} for {slot.name}, but returned {found}")

    def _expectation(self) -> str:
        rates = self.settings.states if self.settings.ode else {}
        names = [f"the rate of {slot.name}" if slot.name in rates else slot.name for slot in self.packing.results]
        return f"{self.name} should return {', '.join(names)}{', in that order' if len(names) > 1 else ''}"

    def _describe(self, error: BaseException) -> str:
        frames = [x for x in traceback.extract_tb(error.__traceback__) if Path(x.filename).parent == self.path.parent]
        place = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else self.path.name
        text = f"{place}: {type(error).__name__}: {error}".replace(str(self.path.parent), ".").rstrip(": .")
        if isinstance(error, ModuleNotFoundError | FileNotFoundError):
            return f"{text}. If it is a file of yours, list it in model.files and find it beside __file__"
        return text

    def _import(self) -> tuple[ast.Module, dict[str, Any]]:
        module = types.ModuleType(f"doe_rl_model_{self.path.parent.name.replace('-', '_')}")
        module.__file__ = str(self.path)
        sys.modules[module.__name__] = module  # dataclasses and pickle look it up
        try:
            tree = ast.parse(_source_of(self.path), str(self.path))
            code = compile(limit_loops(tree, self.settings.passes), self.path, "exec", dont_inherit=True)
            with _importing_from(self.path.parent), contextlib.redirect_stdout(sys.stderr):
                exec(code, vars(module))
        except SyntaxError as error:
            place = f"{Path(error.filename or self.path).name}, line {error.lineno}"
            raise UserError(f"{place}: {error.msg}. Correct that line.") from None
        except (Exception, SystemExit) as error:
            raise UserError(f"{self._describe(error)}. It cannot be imported until that is corrected.") from None
        return tree, vars(module)

    def _match_arguments(self) -> list[Slot]:
        offered, taken = self.packing.offered, []
        for argument in inspect.signature(self.function).parameters.values():
            if argument.kind == argument.VAR_KEYWORD:
                return list(offered.values())
            if argument.name in offered and argument.kind not in (argument.POSITIONAL_ONLY, argument.VAR_POSITIONAL):
                taken.append(argument.name)
            elif argument.default is argument.empty:
                raise UserError(
                    f"{self.name} takes '{argument}', but is called with the names of the model's parameters, states "
                    f"and inputs. {suggest(argument.name, offered)}"
                )
        if unused := [name for name in self.settings.parameters if name not in (*taken, *self.packing.starts)]:
            raise UserError(f"{self.name} does not take the parameter '{unused[0]}'. Add it, or remove the parameter.")
        return [offered[name] for name in taken]

    def _check_order(self, tree: ast.Module) -> None:
        """Refuse a `return` that names all the results, in another order."""
        names = [slot.name for slot in self.packing.results]
        rates = self.settings.states if self.settings.ode else {}
        forms = ("d{}", "d_{}", "d{}dt", "d{}_dt", "{}_dot", "{}dot", "{}_rate")
        places = {form.format(name): names.index(name) for name in rates for form in forms}
        places |= {name: index for index, name in enumerate(names) if name not in rates}
        for function in tree.body:
            is_named = isinstance(function, ast.FunctionDef) and function.name == self.name
            for last in function.body[-1:] if is_named else []:  # type: ignore[attr-defined]
                if isinstance(last, ast.Return) and isinstance(last.value, ast.Tuple | ast.List):
                    found = [places.get(getattr(item, "id", ""), -1) for item in last.value.elts]
                    if sorted(found) == list(range(len(names))) != found:
                        raise UserError(f"{self.path.name}, line {last.lineno}: {self._expectation()}. Reorder them.")


def _source_of(path: Path) -> str | bytes:
    raw = path.read_bytes()
    return raw.decode("utf-16") if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else raw  # as PowerShell saves it


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """The modules in `folder` are forgotten afterwards, since another model may have some of the same names."""
    names = [path.stem for path in folder.glob("*.py") if path.stem not in sys.modules]
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for name in names:
            if str(getattr(sys.modules.get(name), "__file__", "")).startswith(str(folder)):
                del sys.modules[name]
