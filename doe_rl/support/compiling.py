"""Numba compilation with a disk cache that notices changes in the kernels that a kernel calls."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# NumPy's error model turns a division by zero into inf, which callers detect. Reassociation lets sums vectorise;
# the other fast-math flags would break NaN checks.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_digests: dict[str, str] = {}


def kernel(function: FunctionT) -> FunctionT:
    """Compile on first call. The GIL is released, so threads run kernels side by side."""
    return cast(FunctionT, _compiler(inner=False)(_fingerprinted(function)))


def inner_kernel(function: FunctionT) -> FunctionT:
    """A kernel that makes and returns no arrays. It is inlined, and counts no references.

    Passing and counting arrays costs more than the arithmetic on tiny matrices.
    """
    return cast(FunctionT, _compiler(inner=True)(_fingerprinted(function)))


def entry_point(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, for kernels to call by `.address`. Keep the result for as long as the address is in use."""
    return numba.cfunc(signature, **_OPTIONS)(_fingerprinted(function))


def _compiler(*, inner: bool) -> Any:
    """`_nrt` is always stated, since a kernel would otherwise inherit it from its first caller."""
    return numba.njit(**{**_OPTIONS, "nogil": True, "_nrt": not inner, "forceinline": inner})


def _fingerprinted(function: FunctionT) -> FunctionT:
    """Numba's cache watches a function's own file only, so the name carries a digest of the files it imports from."""
    module = function.__module__
    if module not in _digests:
        imported = {item.py_func.__module__ for item in function.__globals__.values() if is_jitted(item)}
        upstream = "".join(_digests.get(name, "") for name in sorted(imported))
        _digests[module] = hashlib.sha256(Path(inspect.getfile(function)).read_bytes() + upstream.encode()).hexdigest()
    function.__qualname__ = f"{function.__name__}_{_digests[module][:8]}"
    return function
