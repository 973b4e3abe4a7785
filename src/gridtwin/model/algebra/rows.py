"""A row of an embedding as one SIMD value, for numba kernels.

A loop over a row's entries keeps its running sum in memory. As one LLVM vector the row stays in
registers across the loop over edges, on whatever vector width the processor has.

Arrays are C-contiguous float32 and are addressed by flat offset. Nothing checks the bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_Typed = tuple[Any, Callable[..., Any]]


class RowType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Row{width}")
        self.width = width


@register_model(RowType)
class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(kind))


def _vector(kind: RowType) -> Any:
    return ir.VectorType(ir.FloatType(), kind.width)


def _zeros(kind: RowType) -> Any:
    return ir.Constant(_vector(kind), None)


def _inlined(definition: Callable[..., _Typed]) -> Callable[..., Any]:
    """A definition returns its signature and what emits its LLVM code. Calls omit its first `_`."""
    operation: Callable[..., Any] = intrinsic(definition)
    return operation


def _address(context: Any, builder: Any, array_kind: Any, kind: RowType, values: Any) -> Any:
    data = context.make_array(array_kind)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _vector(kind).as_pointer())


def _spread(builder: Any, kind: RowType, value: Any) -> Any:
    first = builder.insert_element(_zeros(kind), value, ir.IntType(32)(0))
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), kind.width), None)
    return builder.shuffle_vector(first, first, lanes)


def of_width(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The two operations that make a row of this width: zeros() and load(array, offset)."""
    kind = RowType(width)

    def zeros(_: Any) -> _Typed:
        return kind(), lambda *_: _zeros(kind)

    def load(_: Any, array: Any, offset: Any) -> _Typed:
        def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, array, kind, values), align=4)

        return kind(array, types.int64), build

    return _inlined(zeros), _inlined(load)


@_inlined
def store(_: Any, array: Any, offset: Any, row: Any) -> _Typed:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, row, values), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, row), build


@_inlined
def filled(_: Any, like: Any, value: Any) -> _Typed:
    return like(like, types.float32), lambda _, builder, __, given: _spread(builder, like, given[1])


@_inlined
def add(_: Any, first: Any, second: Any) -> _Typed:
    return first(first, first), lambda _, builder, __, values: builder.fadd(*values)


@_inlined
def maximum(_: Any, first: Any, second: Any) -> _Typed:
    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        # A compare and select would become a masked store, which is slow on AMD processors.
        kind = ir.FunctionType(_vector(first), [_vector(first)] * 2)
        name = f"llvm.maxnum.v{first.width}f32"
        larger = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(larger, values, fastmath=["nnan"])

    return first(first, first), build


@_inlined
def add_scaled(_: Any, total: Any, scale: Any, row: Any) -> _Typed:
    """total + scale × row, as a fused multiply-add where there is one."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        product = builder.fmul(_spread(builder, row, values[1]), values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return row(row, types.float32, row), build


@_inlined
def where_positive(_: Any, test: Any, row: Any) -> _Typed:
    """`row` where `test` is positive and zero elsewhere: ReLU, and its derivative."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        positive = builder.fcmp_ordered(">", values[0], _zeros(row))
        return builder.select(positive, values[1], _zeros(row))

    return row(row, row), build


@_inlined
def dot(_: Any, first: Any, second: Any) -> _Typed:
    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        single = ir.FloatType()
        kind = ir.FunctionType(single, [single, _vector(first)])
        name = f"llvm.vector.reduce.fadd.v{first.width}f32"
        total = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(total, [single(0), builder.fmul(*values)], fastmath=["reassoc"])

    return types.float32(first, first), build


@_inlined
def nonzero_bits(_: Any, row: Any) -> _Typed:
    """An integer with one bit for each entry, set where the entry is not zero."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        nonzero = builder.fcmp_unordered("!=", values[0], _zeros(row))
        return builder.bitcast(nonzero, ir.IntType(row.width))

    return types.int64(row), build


@_inlined
def lowest_bit(_: Any, bits: Any) -> _Typed:
    """The position of the lowest bit that is set. There must be one."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), build
