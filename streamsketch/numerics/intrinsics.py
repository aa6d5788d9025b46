"""Teaches numba `lanes`, as LLVM vectors. It is imported with numba itself."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from streamsketch.numerics import lanes

_FUSED = ("contract",)  # a product and a sum may become one instruction


class _Line(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"line of {dtype}")


@register_model(_Line)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, line: _Line) -> None:
        number = manager.lookup(line.dtype).get_value_type()
        super().__init__(
            manager, line, ir.VectorType(number, 8 * lanes.BYTES // line.dtype.bitwidth)
        )


def _define(function: Any, typer: Callable[..., Any], *kinds: Any) -> Callable[[Any], None]:
    """Declare the type of ``function``, and return the decorator that takes its code."""
    type_callable(function)(lambda context: typer)
    define: Callable[[Any], None] = lower_builtin(function, *kinds)
    return define


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(_Line(signature.args[0].dtype))
    return builder.bitcast(_pointer(context, builder, signature, arguments), vector.as_pointer())


def _written(flat: Any, at: Any, line: Any) -> Any:
    return types.none if line == _Line(flat.dtype) else None


def _alike(left: Any, right: Any) -> Any:
    return left if isinstance(left, _Line) and left == right else None


def _scaled(number: Any, line: Any) -> Any:
    return line if isinstance(number, types.Float) and isinstance(line, _Line) else None


@_define(lanes.length, lambda flat: types.intp, types.Array)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.intp, 8 * lanes.BYTES // signature.args[0].dtype.bitwidth)


@_define(lanes.load, lambda flat, at: _Line(flat.dtype), types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=1)


@_define(lanes.at, lambda flat, at: flat.dtype, types.Array, types.Integer)
def _at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, arguments))


@_define(lanes.store, _written, types.Array, types.Integer, _Line)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
    return context.get_dummy_value()


@_define(lanes.add, _written, types.Array, types.Integer, _Line)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    total = builder.fadd(builder.load(address, align=1), arguments[2], flags=_FUSED)
    builder.store(total, address, align=1)
    return context.get_dummy_value()


@_define(lanes.zero, lambda flat: _Line(flat.dtype), types.Array)
def _zero(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@_define(lanes.fetch, lambda flat, at: types.none, types.Array, types.Integer)
def _fetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
    address = builder.bitcast(_pointer(context, builder, signature, arguments), byte)
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    builder.call(prefetch, [address, number(0), number(2), number(1)])  # to read, into L2, as data
    return context.get_dummy_value()


@_define(lanes.count, lambda flat, at, step: flat.dtype, types.Array, types.Integer, types.Integer)
def _count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _pointer(context, builder, signature, arguments)
    return builder.atomic_rmw("add", address, arguments[2], "seq_cst")


@_define(operator.add, _alike, _Line, _Line)
def _plus(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FUSED)


@_define(operator.mul, _scaled, types.Float, _Line)
def _times(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = context.cast(builder, arguments[0], signature.args[0], signature.args[1].dtype)
    vector, index = arguments[1].type, ir.IntType(32)
    first = builder.insert_element(ir.Constant(vector, None), number, index(0))
    everywhere = ir.Constant(ir.VectorType(index, vector.count), None)
    return builder.fmul(
        builder.shuffle_vector(first, first, everywhere), arguments[1], flags=_FUSED
    )
