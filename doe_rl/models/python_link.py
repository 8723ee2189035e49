"""A link of a model's chain (see `engine`) that is written in Python."""

import ctypes
import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from doe_rl.models.engine import RAISED, link_address
from doe_rl.support.arrays import Floats, Ints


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
        return [link_address(_python), address_of(_run_python_link), self._key]


_keys = itertools.count(1)
_python_links: weakref.WeakValueDictionary[int, PythonLink] = weakref.WeakValueDictionary()


def address_of(callback: Any) -> int:
    """Of a ctypes function or pointer, which must outlive its use."""
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@intrinsic
def _call_back(typing_context: Any, address: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])
        return context.get_dummy_value()

    return types.void(address, pointer), generate


_call_with_pointer: Any = _call_back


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
