"""Compiles the functions of `simd` to LLVM vector instructions. It imports numba."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from streamsketch.kernels import simd

_FUSED = ("contract",)  # a product and a sum may become one instruction


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector of {dtype}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        number = manager.lookup(vector.dtype).get_value_type()
        super().__init__(
            manager, vector, ir.VectorType(number, 8 * simd.BYTES // vector.dtype.bitwidth)
        )


def _define(function: Any, typer: Callable[..., Any], *kinds: Any) -> Callable[[Any], None]:
    """Declare the type of ``function`` to numba, and return a decorator for its implementation."""
    type_callable(function)(lambda context: typer)
    define: Callable[[Any], None] = lower_builtin(function, *kinds)
    return define


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, count: int = 1) -> Any:
    """The address of ``flat[at]``. With NUMBA_BOUNDSCHECK, ``count`` numbers must lie there."""
    flat = context.make_array(signature.args[0])(context, builder, arguments[0])
    first = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck and count:
        for index in (first, builder.add(first, first.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, flat.nitems)
    return builder.gep(flat.data, [first])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(_Vector(signature.args[0].dtype))
    pointer = _pointer(context, builder, signature, arguments, vector.count)
    return builder.bitcast(pointer, vector.as_pointer())


def _written(flat: Any, at: Any, vector: Any) -> Any:
    return types.none if vector == _Vector(flat.dtype) else None


def _alike(left: Any, right: Any) -> Any:
    return left if isinstance(left, _Vector) and left == right else None


def _scaled(number: Any, vector: Any) -> Any:
    return vector if isinstance(number, types.Float) and isinstance(vector, _Vector) else None


@_define(simd.length, lambda flat: types.intp, types.Array)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.intp, 8 * simd.BYTES // signature.args[0].dtype.bitwidth)


@_define(simd.load, lambda flat, at: _Vector(flat.dtype), types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=1)


@_define(simd.at, lambda flat, at: flat.dtype, types.Array, types.Integer)
def _at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, arguments))


@_define(simd.store, _written, types.Array, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
    return context.get_dummy_value()


@_define(simd.add, _written, types.Array, types.Integer, _Vector)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    total = builder.fadd(builder.load(address, align=1), arguments[2], flags=_FUSED)
    builder.store(total, address, align=1)
    return context.get_dummy_value()


@_define(simd.zero, lambda flat: _Vector(flat.dtype), types.Array)
def _zero(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@_define(simd.prefetch, lambda flat, at: types.none, types.Array, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
    address = builder.bitcast(_pointer(context, builder, signature, arguments, 0), byte)
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    builder.call(prefetch, [address, number(0), number(2), number(1)])  # to read, into L2, as data
    return context.get_dummy_value()


@_define(operator.add, _alike, _Vector, _Vector)
def _plus(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FUSED)


@_define(operator.mul, _scaled, types.Float, _Vector)
def _times(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = context.cast(builder, arguments[0], signature.args[0], signature.args[1].dtype)
    vector, index = arguments[1].type, ir.IntType(32)
    first = builder.insert_element(ir.Constant(vector, None), number, index(0))
    everywhere = ir.Constant(ir.VectorType(index, vector.count), None)
    return builder.fmul(
        builder.shuffle_vector(first, first, everywhere), arguments[1], flags=_FUSED
    )
