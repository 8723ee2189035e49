"""Shorter LLVM code than Numba writes for the same kernel, since compiling takes time in proportion to its length.

Like `lean_compiler`, this relies on Numba's internals.
"""

import operator
import pkgutil
from typing import Any

from llvmlite import ir
from numba.core import cgutils, compiler_machinery, ir_utils, lowering, pythonapi, types
from numba.core.datamodel import default_manager, models
from numba.core.ir import Global
from numba.core.typing.typeof import Purpose, typeof_impl
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic

_WORD, _FIELD = ir.IntType(64), ir.IntType(32)
_MEMINFO, _PARENT, _COUNT, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(7)  # the fields of an array
_usual_type_of_tuple = typeof_impl.dispatch(tuple)


class _Lent(types.NamedTuple):
    """A named tuple of ours that came from Python, which keeps it alive. No kernel may return its arrays.

    It is a pointer, and no references are counted. Numba would copy and count each of its dozens of arrays at each use.
    """

    def __init__(self, kinds: Any, cls: Any) -> None:
        super().__init__(kinds, cls)
        self.name = f"Lent{self.name}"


class _LentModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        fields = ir.LiteralStructType([manager[field].get_value_type() for field in kind])
        super().__init__(manager, kind, fields.as_pointer())


class _IntactTuple(models.TupleModel):
    """A named tuple that is passed as one value. Numba would take it apart into seven words for each array."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _is_ours(cls: type) -> bool:
    """Other packages' tuples keep the convention that their cached code has."""
    return cls.__module__.startswith("doe_rl.")


def _tuple_model(manager: Any, kind: Any) -> Any:
    return (_IntactTuple if _is_ours(kind.instance_class) else models.TupleModel)(manager, kind)


def _type_of_tuple(value: Any, context: Any) -> Any:
    kind = _usual_type_of_tuple(value, context)
    is_lent = kind and _is_ours(type(value)) and context.purpose is Purpose.argument
    return _Lent(kind.types, type(value)) if is_lent else kind


default_manager.register(_Lent, _LentModel)
default_manager.register(types.NamedTuple, _tuple_model)
typeof_impl.register(tuple, _type_of_tuple)


@pythonapi.unbox(_Lent)
def _borrow(kind: Any, value: Any, c: Any) -> Any:
    fields, failed = cgutils.alloca_once(c.builder, c.context.get_value_type(kind).pointee), cgutils.false_bit
    uncounted = c.context.subtarget(enable_nrt=False).get_python_api(c.builder)
    for index, field in enumerate(kind):
        item, place = c.pyapi.tuple_getitem(value, index), cgutils.gep_inbounds(c.builder, fields, 0, index)
        if isinstance(field, types.Array):  # as the dispatcher has just checked
            uncounted.numba_array_adaptor(item, c.builder.bitcast(place, c.pyapi.voidptr))
        else:
            native = c.unbox(field, item)
            c.builder.store(native.value, place)
            failed = c.builder.or_(failed, native.is_error)
    return pythonapi.NativeValue(fields, is_error=failed)


@lower_getattr_generic(_Lent)
def _field_by_name(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return _field(builder, kind, value, kind.fields.index(name))


@lower_builtin("static_getitem", _Lent, types.IntegerLiteral)
def _field_by_place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _field(builder, signature.args[0], values[0], values[1] % len(signature.args[0]))


def _field(builder: Any, kind: Any, value: Any, index: int) -> Any:
    """Its loads are marked as constant, which lets them leave a loop."""

    def read(*path: int) -> Any:
        loaded = builder.load(builder.gep(value, [_FIELD(step) for step in (0, index, *path)], inbounds=True))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if not isinstance(kind[index], types.Array):
        return read()
    array, axes = value.type.pointee.elements[index](None), range(kind[index].ndim)
    for path in [(_COUNT,), (_ITEM_SIZE,), (_DATA,), *((part, axis) for part in (_SHAPE, _STRIDES) for axis in axes)]:
        array = builder.insert_value(array, read(*path), path)
    return array


def _extreme(comparison: Any) -> Any:
    def choose(typing_context: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            beats = context.get_function(comparison, types.boolean(*signature.args))(builder, values[::-1])
            return builder.select(beats, *values[::-1])  # as in Python, a NaN stays only if it comes first

        kind = types.unliteral(typing_context.unify_types(first, second))
        return kind(kind, kind), generate

    return intrinsic(choose)


@intrinsic
def _whole(typing_context: Any, number: Any) -> Any:
    return types.int64(number), lambda context, builder, _, values: context.cast(builder, *values, number, types.int64)


_WRITTEN_OUT = {(min, 2): _extreme(operator.lt), (max, 2): _extreme(operator.gt), (int, 1): _whole}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class WriteOutBuiltins(compiler_machinery.FunctionPass):
    """Numba would compile and link a function for each of these."""

    _name = "doe_rl_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for call in (call for block in state.func_ir.blocks.values() for call in block.find_exprs("call")):
            callee = ir_utils.guard(ir_utils.get_definition, state.func_ir, call.func)
            if short := isinstance(callee, Global) and _WRITTEN_OUT.get((callee.value, len(call.args))):
                callee.name, callee.value = short.__name__, short
        return True


class LeanLower(lowering.Lower):
    """Takes a short way with the commonest operations on arrays, ranges and numbers."""

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        kind = self.typeof(expr.value.name) if expr.op in ("getattr", "getiter", "iternext") else None
        if isinstance(kind, types.Array) and expr.op == "getattr" and expr.attr == "shape":
            return self.builder.extract_value(self.loadvar(expr.value.name), _SHAPE)
        if kind == types.range_state64_type and expr.op == "getiter":
            start, stop, step = cgutils.unpack_tuple(self.builder, self.loadvar(expr.value.name))
            place = cgutils.alloca_once_value(self.builder, start)
            return cgutils.make_anonymous_struct(self.builder, [place, stop, step, place])
        if kind == types.range_iter64_type and expr.op == "iternext":
            return self._next_in_range(*cgutils.unpack_tuple(self.builder, self.loadvar(expr.value.name))[:3])
        return super().lower_expr(resty, expr)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if self._is_counted(name) or name in self._singly_assigned_vars:
            super().storevar(value, name, argidx)
        else:
            self.builder.store(value, self.getvar(name))

    def alloca(self, name: str, kind: Any) -> Any:
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind))

    def delvar(self, name: str) -> None:
        if self._is_counted(name):
            super().delvar(name)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        is_length = getattr(self.typeof(expr.func.name), "typing_key", None) is len
        if is_length and isinstance(self.typeof(expr.args[0].name), types.Array):
            return self.builder.extract_value(self.loadvar(expr.args[0].name), (_SHAPE, 0))
        return super().lower_call(resty, expr)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Numba first seeks code that is special to a constant operand, and compiles a loop for a square."""
        signature, context = self.fndesc.calltypes[expr], self.context
        if op is operator.pow and expr.static_rhs == 2 and signature.args[0] == resty == types.float64:
            base = self._cast_var(expr.lhs, resty)
            return self.builder.fmul(base, base)
        if op is operator.pow or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        operands = [self._cast_var(*pair) for pair in zip((expr.lhs, expr.rhs), signature.args, strict=True)]
        typing = context.typing_context
        apply = context.get_function(
            typing.resolve_value_type(op), typing.resolve_function_type(op, signature.args, {})
        )
        return context.cast(self.builder, apply(self.builder, operands), signature.return_type, resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_simple(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        builder, array, kind = self.builder, self.loadvar(value.name), signature.return_type
        place, lengths = self._locate(value, index)
        if not lengths:
            return self.context.cast(builder, self.context.unpack_value(builder, kind, place), kind, resty)
        view = builder.insert_value(self.context.get_value_type(kind)(None), place, _DATA)
        count, size = _WORD(1), _WORD(self.context.get_abi_sizeof(place.type.pointee))
        for axis, length in reversed(list(enumerate(lengths))):
            view = builder.insert_value(view, length, (_SHAPE, axis))
            view = builder.insert_value(view, builder.mul(count, size), (_STRIDES, axis))
            count = builder.mul(count, length)
        for part, content in (_MEMINFO, builder.extract_value(array, _MEMINFO)), (_COUNT, count), (_ITEM_SIZE, size):
            view = builder.insert_value(view, content, part)
        self.incref(kind, view)
        return self.context.cast(builder, view, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind = signature.args[0]
        if not (self._is_simple(target_var, index_var) and kind.ndim == len(self._index_types(index_var))):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value, place = self._cast_var(value_var, kind.dtype), self._locate(target_var, index_var)[0]
        return self.context.pack_value(self.builder, kind.dtype, value, place)

    def _is_counted(self, name: str) -> bool:
        return bool(self.context.enable_nrt and default_manager[self.typeof(name)].contains_nrt_meminfo())

    def _next_in_range(self, place: Any, stop: Any, step: Any) -> Any:
        builder, value = self.builder, self.builder.load(place)
        builder.store(builder.add(value, step, flags=["nsw"]), place)
        rising, falling = builder.icmp_signed("<", value, stop), builder.icmp_signed(">", value, stop)
        is_valid = builder.select(builder.icmp_signed(">", step, _WORD(0)), rising, falling)
        return cgutils.make_anonymous_struct(builder, [value, is_valid])

    def _index_types(self, index: Any) -> Any:
        kind: Any = self.typeof(index.name)
        return getattr(kind, "types", (kind,))

    def _is_simple(self, array: Any, index: Any) -> bool:
        kind, are_whole = self.typeof(array.name), all(isinstance(x, types.Integer) for x in self._index_types(index))
        is_plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
        return is_plain and are_whole and not self.context.enable_boundscheck

    def _locate(self, array_var: Any, index_var: Any) -> tuple[Any, list[Any]]:
        """The address at some leading indices, and the lengths of the axes that are left."""
        builder, array, index = self.builder, self.loadvar(array_var.name), self.loadvar(index_var.name)
        lengths = [builder.extract_value(array, (_SHAPE, axis)) for axis in range(self.typeof(array_var.name).ndim)]
        kinds, offset = self._index_types(index_var), _WORD(0)
        indices = [index] if isinstance(index.type, ir.IntType) else cgutils.unpack_tuple(builder, index, len(kinds))
        for axis, (step, kind) in enumerate(zip(indices, kinds, strict=True)):
            step = self.context.cast(builder, step, kind, types.intp)
            if kind.signed:
                step = builder.select(builder.icmp_signed("<", step, _WORD(0)), builder.add(step, lengths[axis]), step)
            offset = builder.add(builder.mul(offset, lengths[axis]), step) if axis else step
        for length in lengths[len(indices) :]:
            offset = builder.mul(offset, length)
        return builder.gep(builder.extract_value(array, _DATA), [offset]), lengths[len(indices) :]


class _Address:
    """Unpickles as the address of a kernel's code for these arguments, which compiles it if the cache lacks it."""

    def __init__(self, name: str, signature: Any) -> None:
        self.name, self.signature = name, signature

    def __reduce__(self) -> tuple[Any, ...]:
        return _address_of, (self.name, self.signature)


def _address_of(name: str, signature: Any) -> int:
    dispatcher = pkgutil.resolve_name(name).for_kernels
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def call_on_demand(name: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Call the kernel of this name by its address, and ask Python for that the first time."""
    convention, python = context.call_conv, context.get_python_api(builder)
    slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, "on_demand")
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        lock = python.gil_ensure()
        address = python.unserialize(python.serialize_object(_Address(name, signature.return_type(*signature.args))))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            python.gil_release(lock)
            convention.return_exc(builder)
        builder.store(python.long_as_voidptr(address), slot)
        python.decref(address)
        python.gil_release(lock)
    function = convention.get_function_type(signature.return_type, signature.args)
    callee = builder.bitcast(builder.load(slot), function.as_pointer())
    status, result = convention.call_function(builder, callee, signature.return_type, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result
