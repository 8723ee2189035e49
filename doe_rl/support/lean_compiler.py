"""A Numba pipeline that optimises a kernel once, together with everything that it calls.

Numba gives every function a Python wrapper, full optimisation and machine code, and then optimises it again inside each
caller. Here a callee is only simplified, and the outermost kernel does the rest.

This relies on Numba's internals. `compiling` imports it only under a version that it has been tested with.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
from collections.abc import Iterator
from typing import Any, get_args

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import caching, codegen, compiler, compiler_machinery, typed_passes, types, typing, untyped_passes
from numba.core.runtime import rtsys

from doe_rl.support.lean_lowering import LeanLower, WriteOutBuiltins, call_on_demand

_PYTHON_WRAPPER = "_ZN7cpython"
# These passes serve inner functions, comprehensions, `with`, literals and sums of whole arrays. No kernel has any.
_NEEDLESS = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.WithLifting,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.NoPythonSupportedFeatureValidation,
    typed_passes.DumpParforDiagnostics,
)
_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_signatures: dict[Any, Any] = {}


class _Whole(codegen.JITCodeLibrary):
    """The code of an outermost kernel, with its callees linked in."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            # The wrapper that unpacks Python's arguments is as long as the kernel, and runs once per call.
            if function.name.startswith(_PYTHON_WRAPPER):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        self._simplify()
        builder = self._pass_builder(2)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _simplify(self) -> None:
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._pass_builder(0))

    def _pass_builder(self, level: int) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=level)
        # Unrolled loops are slower over a handful of elements, as well as slower to compile.
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        return llvm.create_pass_builder(self._codegen._tm, options)


class _Part(_Whole):
    """The code of a callee. It gets machine code of its own only if its address is asked for."""

    _runnable = False

    def _optimize_final_module(self) -> None:
        self._simplify()

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if not self._runnable and any(function.name == name for function in self.get_defined_functions()):
            self._runnable = True
            super()._optimize_final_module()
            super()._finalize_final_module()
        return int(super().get_pointer_to_function(name)) if self._runnable else 0


class _ScalarPart(_Part):
    """A callee whose loops are not vectorised, wherever it is inlined."""

    def add_ir_module(self, ir_module: Any) -> None:
        loop = ir_module.add_metadata([self.name])
        loop.operands = (loop, ir_module.add_metadata(["llvm.loop.vectorize.width", ir.IntType(32)(1)]))
        for function in ir_module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(block)
                if block.terminator and any(target in earlier for target in block.terminator.operands[-1:]):
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(ir_module)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "doe_rl_lowering", LeanLower


class PartCompiler(compiler.Compiler):
    """For a callee."""

    library: Any = _Part

    def compile_extra(self, func: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library(generator, func.__qualname__)
        self.state.library.enable_object_caching()
        with _making_parts(generator, self.state.typingctx):
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        kept = [(step, text) for step, text in pipeline.passes if step not in _NEEDLESS]
        pipeline.passes = [(_Lowering if step is typed_passes.NativeLowering else step, text) for step, text in kept]
        pipeline.add_pass_after(WriteOutBuiltins, untyped_passes.IRProcessing)
        pipeline.finalize()
        return [pipeline]


class ScalarCompiler(PartCompiler):
    """For a callee with loops too short to gain from vectors."""

    library = _ScalarPart


class LeanCompiler(PartCompiler):
    """For a kernel that Python calls, or that is called by address."""

    library = _Whole


def defer(dispatcher: Any) -> None:
    """Have other kernels call this one's own code, which is then compiled only if they get there."""
    function = dispatcher.py_func
    options = dispatcher.targetoptions | {"no_cpython_wrapper": True}
    dispatcher.for_kernels = numba.jit(pipeline_class=dispatcher._compiler.pipeline_class, **options)(function)
    dispatcher.for_kernels._cache = LeanCache(function, for_python=False)
    declared, name = inspect.signature(function), f"{function.__module__}:{function.__name__}"
    parts = [_RESULTS[part] for part in get_args(declared.return_annotation)]
    result = types.BaseTuple.from_types(parts) if parts else _RESULTS[declared.return_annotation]

    def get_call_template(arguments: Any, keywords: Any) -> Any:
        signature = result(*map(types.unliteral, arguments))
        dispatcher.targetctx.insert_func_defn([(functools.partial(call_on_demand, name), name, signature.args)])
        return typing.make_concrete_template(name, name, [signature]), declared, arguments, keywords

    dispatcher.get_call_template, dispatcher.get_overload = get_call_template, lambda signature: name


@contextlib.contextmanager
def _making_parts(generator: Any, typer: Any) -> Iterator[None]:
    """Make a `_Part` of all that is compiled meanwhile. Numba's lock keeps other threads' functions out."""
    if "create_library" in vars(generator):
        yield
        return
    set_environment, collecting = generator.set_env, gc.isenabled()
    resolve = typer.resolve_function_type

    def resolve_once(function: Any, arguments: Any, keywords: Any) -> Any:
        """Numba tries all the meanings of an operator anew, at each place and in each round of its inference."""
        key = getattr(function, "typing_key", function), tuple(arguments)
        if keywords or getattr(key[0], "__module__", "") not in ("_operator", "math"):
            return resolve(function, arguments, keywords)
        if key not in _signatures:
            _signatures[key] = resolve(function, arguments, keywords)
        return _signatures[key]

    def set_if_runnable(name: str, environment: Any) -> None:
        if generator._engine.get_global_value_address(name):
            set_environment(name, environment)

    generator.create_library, generator.set_env = lambda name: _Part(generator, name), set_if_runnable
    typer.resolve_function_type = resolve_once
    gc.disable()  # compiling makes millions of objects that live on, and each collection would visit them all
    try:
        yield
    finally:
        del generator.create_library, generator.set_env, typer.resolve_function_type
        if not gc.get_freeze_count():  # this makes them old without a visit
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


class _CacheFiles(caching.IndexDataCacheFile):
    """Numba numbers a kernel's compiled versions. Two processes that compile it for different arguments at once may
    take the same number, and every later process then runs the one's code on the other's arguments.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int.from_bytes(hashlib.sha256(self._dump(data)).digest()[:6]))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class LeanCache(caching.FunctionCache):
    """Numba imports its whole compiler before it looks in the cache. Cached code needs only its runtime."""

    def __init__(self, function: Any, *, for_python: bool = True) -> None:
        super().__init__(function)
        self._for_python = for_python
        self._cache_file.__class__ = _CacheFiles

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return *super()._index_key(sig, codegen), self._for_python

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)
