"""How kernels call a model.

A model is a chain of compiled functions that are called by address, so each kernel compiles once for all models and
costs about a microsecond to enter. Every link but a final step advances a block of rows and calls the next:

    [rows, step]                a step that propagates its own derivatives
    [differences, rows, step]   a step that does not
    [differences, python, ...]  a Python function of a block of rows
    [python, ...]               a link written in Python

A step works in place and returns 0, or the number of a reason in `Model.failures`:

    step(constants, parameters [M], state [S], inputs [I], outputs [O],
         d_parameters [D, M], d_state [D, S], d_outputs [D, O]) -> int

The `d_` arrays hold D directional derivatives. D is 0 for a plain simulation.
"""

import ctypes
import functools
import itertools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from doe_rl.support.arrays import Floats, Ints
from doe_rl.support.compiling import entry_point, inner_kernel, kernel

NOT_FINITE = -1
RAISED = -2
_RELATIVE_PROBE = 1e-6

_VECTOR, _MATRIX, _STACK = types.float64[::1], types.float64[:, ::1], types.float64[:, :, ::1]
STEP_SIGNATURE = types.int64(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR, _MATRIX, _MATRIX, _MATRIX)
_LINK_SIGNATURE = types.int64(types.int64[::1], _VECTOR, _VECTOR, _VECTOR, _MATRIX, _MATRIX, _MATRIX, _MATRIX, _STACK)


class CompiledModel(NamedTuple):
    """What a kernel needs of a model. Valid only in this process, and while the model is alive."""

    chain: Ints
    constants: Floats
    initial_state: Floats
    n_outputs: int


class Engine(Protocol):
    def chain(self) -> list[int]: ...


@dataclass(frozen=True)
class CompiledStep:
    """A step in Numba's subset of Python. Without `derivatives` it may ignore the `d_` arrays."""

    step: Callable[..., int]
    derivatives: bool = True

    def chain(self) -> list[int]:
        return chain_for_step(_entry_point(self.step, STEP_SIGNATURE).address, derivatives=self.derivatives)


class PythonLink:
    """A link in Python: `function(parameters, state, inputs, outputs, d_parameters, d_state, d_outputs) -> status`.

    It runs under the same compiled kernels as any model. What it last raised is kept in `error`.
    """

    def __init__(self, function: Callable[..., int]) -> None:
        self.function = function
        self.error: BaseException | None = None
        self._key = next(_keys)
        _python_links[self._key] = self

    def chain(self) -> list[int]:
        return [_link(_python), address_of(_run_python_link), self._key]


class PythonBlock(PythonLink):
    """A Python function `(parameters [M], state [S], inputs [T, I]) -> outputs [T, O]` that updates `state`."""

    def __init__(self, block: Callable[[Floats, Floats, Floats], Floats]) -> None:
        def link(parameters: Floats, state: Floats, inputs: Floats, outputs: Floats, *derivatives: Floats) -> int:
            outputs[:] = block(parameters.copy(), state, inputs.copy())
            return 0 if np.isfinite(outputs).all() else NOT_FINITE

        super().__init__(link)

    def chain(self) -> list[int]:
        return [_link(_differences), *super().chain()]


_keys = itertools.count(1)
_python_links: weakref.WeakValueDictionary[int, PythonLink] = weakref.WeakValueDictionary()
_entry_point = functools.cache(entry_point)


def chain_for_step(address: int, *, derivatives: bool) -> list[int]:
    links = [_link(_rows), address]
    return links if derivatives else [_link(_differences), *links]


def chain_for_block(link: Callable[..., int], setup: list[int], *, probe: float) -> list[int]:
    """A link without derivatives of its own, which reads `setup`. `probe` is the relative step of the differences."""
    return [_link(_sized_differences), round(1.0 / probe), _link(link), *setup]


def address_of(callback: Any) -> int:
    """Of a ctypes function or pointer, which must outlive its use."""
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _link(function: Callable[..., int]) -> int:
    return int(_entry_point(function, _LINK_SIGNATURE).address)


@intrinsic
def _call(typing_context: Any, address: Any, arrays: Any) -> Any:
    if any(array.layout != "C" for array in arrays):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        borrowed = []
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, values[1]), strict=True):
            # The caller keeps the arrays alive, so the callee can skip reference counting.
            array = context.make_array(kind)(context, builder, value)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            borrowed.append(array._getvalue())
        function = ir.FunctionType(ir.IntType(64), [array.type for array in borrowed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), borrowed)

    return types.int64(address, arrays), generate


@intrinsic
def _call_back(typing_context: Any, address: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])
        return context.get_dummy_value()

    return types.void(address, pointer), generate


_call_address: Any = _call
_call_with_pointer: Any = _call_back


@inner_kernel
def advance(
    model: CompiledModel,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    """Advance `state` and `d_state` through `inputs` [T, I], filling `outputs` [T, O] and `d_outputs` [T, D, O]."""
    arrays = (model.chain[1:], model.constants, parameters, state, inputs, outputs, d_parameters, d_state, d_outputs)
    return _call_address(model.chain[0], arrays)


@kernel
def advance_plainly(model: CompiledModel, parameters: Floats, state: Floats, inputs: Floats, outputs: Floats) -> int:
    """`advance` without derivatives."""
    nothing = np.empty((0, 0))
    return advance(model, parameters, state, inputs, outputs, nothing, nothing, np.empty((len(inputs), 0, 0)))


def _rows(
    chain: Ints,
    constants: Floats,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    for row in range(len(inputs)):
        arrays = (constants, parameters, state, inputs[row], outputs[row], d_parameters, d_state, d_outputs[row])
        status = _call_address(chain[0], arrays)
        for channel in range(outputs.shape[1]):
            if status == 0 and not math.isfinite(outputs[row, channel]):
                status = NOT_FINITE
        if status != 0:
            outputs[row, 0] = math.nan
            return status
    return 0


def _differences(
    chain: Ints,
    constants: Floats,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    arrays = (constants, parameters, state, inputs, outputs, d_parameters, d_state, d_outputs)
    return _differentiate(_RELATIVE_PROBE, chain, *arrays)


def _sized_differences(
    chain: Ints,
    constants: Floats,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    arrays = (constants, parameters, state, inputs, outputs, d_parameters, d_state, d_outputs)
    return _differentiate(1.0 / chain[0], chain[1:], *arrays)


@kernel
def _differentiate(
    relative: float,
    chain: Ints,
    constants: Floats,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    """Directional derivatives of `chain` by forward differences, or backward where forward fails."""
    model = CompiledModel(chain, constants, state.copy(), outputs.shape[1])
    status = advance_plainly(model, parameters, state, inputs, outputs)
    probed_parameters, probed_state, probed_outputs = parameters.copy(), state.copy(), outputs.copy()
    for direction in range(len(d_parameters)):
        probe = relative * _probe_size(parameters, d_parameters[direction])
        for _ in range(2 if status == 0 else 0):
            for index in range(len(parameters)):
                probed_parameters[index] = parameters[index] + probe * d_parameters[direction, index]
            for index in range(len(state)):
                probed_state[index] = model.initial_state[index] + probe * d_state[direction, index]
            status = advance_plainly(model, probed_parameters, probed_state, inputs, probed_outputs)
            if status == 0:
                break
            probe = -probe
        for index in range(len(state)):
            d_state[direction, index] = (probed_state[index] - state[index]) / probe
        for row in range(len(inputs)):
            for channel in range(outputs.shape[1]):
                d_outputs[row, direction, channel] = (probed_outputs[row, channel] - outputs[row, channel]) / probe
    return status


@kernel
def _probe_size(parameters: Floats, direction: Floats) -> float:
    """A multiple of `direction` that changes no parameter by more than its size."""
    largest = 0.0
    for index in range(len(parameters)):
        if direction[index] != 0.0:
            largest = max(largest, abs(direction[index]) / max(abs(parameters[index]), 1e-2 * abs(direction[index])))
    return 1.0 / largest if largest > 0.0 else 1.0


def _python(
    chain: Ints,
    constants: Floats,
    parameters: Floats,
    state: Floats,
    inputs: Floats,
    outputs: Floats,
    d_parameters: Floats,
    d_state: Floats,
    d_outputs: Floats,
) -> int:
    """Calls Python through ctypes: Numba's own object mode does not survive being cached inside an entry point."""
    if len(inputs) == 0:
        return 0
    plain = (parameters.ctypes.data, state.ctypes.data, inputs.ctypes.data, outputs.ctypes.data)
    arrays = (*plain, d_parameters.ctypes.data, d_state.ctypes.data, d_outputs.ctypes.data)
    sizes = (len(parameters), len(state), len(inputs), inputs.shape[1], outputs.shape[1], len(d_parameters))
    message = np.empty(15, dtype=np.int64)
    message[0], message[1] = RAISED, chain[1]
    for index in range(7):
        message[2 + index] = arrays[index]
    for index in range(6):
        message[9 + index] = sizes[index]
    _call_with_pointer(chain[0], message.ctypes.data)
    return message[0]


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int64))
def _run_python_link(message: Any) -> None:
    """Replaces the status in `message[0]` if the function returns."""
    link = _python_links[message[1]]
    try:
        m, s, t, i, o, d = message[9:15]
        shapes = (m,), (s,), (t, i), (t, o), (d, m), (d, s), (t, d, o)
        message[0] = link.function(*map(array_at, message[2:9], shapes))
    except BaseException as error:  # nothing may unwind through compiled frames
        link.error = error


def array_at(address: int, shape: tuple[int, ...]) -> Floats:
    size = math.prod(shape)
    memory: Any = (ctypes.c_double * size).from_address(address)
    return np.frombuffer(memory).reshape(shape) if size else np.empty(shape)
