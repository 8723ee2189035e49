"""Numba compilation with a disk cache that notices changes in the kernels that a kernel calls."""

import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.extending import is_jitted

_LEAN = numba.version_info.short == (0, 68)  # add a version once the tests pass with it
if _LEAN:
    from doe_rl.support.lean_compiler import LeanCache as Cache
    from doe_rl.support.lean_compiler import LeanCompiler as Compiler
    from doe_rl.support.lean_compiler import PartCompiler, ScalarCompiler, defer
else:
    from numba.core.caching import FunctionCache as Cache  # type: ignore[assignment]
    from numba.core.compiler import Compiler  # type: ignore[assignment]

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# NumPy's error model turns a division by zero into inf, which callers detect. Reassociation lets sums vectorise;
# the other fast-math flags would break NaN checks.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_RECIPE = b"".join(Path(__file__).with_stem(x).read_bytes() for x in ("compiling", "lean_compiler", "lean_lowering"))
_digests: dict[str, str] = {}


def kernel(function: FunctionT) -> FunctionT:
    """Compile on first call. The GIL is released, so threads run kernels side by side."""
    return cast(FunctionT, _dispatcher(_fingerprinted(function), inner=False))


def inner_kernel(function: FunctionT) -> FunctionT:
    """A kernel that makes and returns no arrays. It is inlined, and counts no references.

    Passing and counting arrays costs more than the arithmetic on tiny matrices.
    """
    return cast(FunctionT, _dispatcher(_fingerprinted(function), inner=True))


def tiny_kernel(function: FunctionT) -> FunctionT:
    """An inner kernel whose loops run a handful of times. Vectorising those only slows them, and their compiling.

    It keeps the GIL, since getting that back from another thread takes longer than the kernel does.
    """
    return cast(FunctionT, _dispatcher(_fingerprinted(function), inner=True, scalar=True))


def on_demand(function: FunctionT) -> FunctionT:
    """Goes above a kernel that few runs reach, or a long one with several callers. It is compiled once, when reached.

    Its annotation gives its result, which is None, a number or a tuple of numbers. A model's step must not call it,
    since an interrupt of the compiling could not get out of there.
    """
    if _LEAN:
        defer(function)
    return function


def entry_point(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, for kernels to call by `.address`. Keep the result for as long as the address is in use."""
    options = {**_OPTIONS, "forceinline": True}
    compiled: Any = CFunc(_fingerprinted(function), (signature.args, signature.return_type), {}, options, _Compiler)
    compiled._cache = Cache(function)
    compiled.compile()
    return compiled


class _Compiler(Compiler):
    """Runs only for what the cache lacks."""

    def compile_extra(self, func: Any) -> Any:
        _explain_the_wait()
        return super().compile_extra(func)


@functools.cache
def _explain_the_wait() -> None:
    # Python writes this to stderr, unless the program has set up its own logging.
    logging.getLogger("doe_rl").warning("Compiling for this computer, which takes some seconds. It is done only once.")


def _dispatcher(function: Callable[..., Any], *, inner: bool, scalar: bool = False) -> Any:
    options = {**_OPTIONS, "nogil": not scalar, "forceinline": inner, "no_cfunc_wrapper": True}
    if _LEAN:  # a private option, and always stated, since a kernel would otherwise inherit it from its first caller
        options["_nrt"] = not inner
    for_python: Any = numba.njit(pipeline_class=_Compiler, **options)(function)
    for_python._cache = Cache(function)
    if _LEAN:
        # Other kernels call a twin that has no Python wrapper, and is cached as a part of them.
        options |= {"no_cpython_wrapper": True, "pipeline_class": ScalarCompiler if scalar else PartCompiler}
        for_kernels: Any = numba.njit(**options)(function)
        for_python.get_call_template, for_python.get_overload = for_kernels.get_call_template, for_kernels.get_overload
    return for_python


def _fingerprinted(function: FunctionT) -> FunctionT:
    """Numba's cache watches a function's own file only, so the name carries a digest of the files it imports from."""
    module = function.__module__
    if module not in _digests:
        imported = {item.py_func.__module__ for item in function.__globals__.values() if is_jitted(item)}
        upstream = "".join(_digests.get(name, "") for name in sorted(imported))
        source = Path(inspect.getfile(function)).read_bytes()
        _digests[module] = hashlib.sha256(_RECIPE + source + upstream.encode()).hexdigest()
    function.__qualname__ = f"{function.__name__}_{_digests[module][:8]}"
    return function
