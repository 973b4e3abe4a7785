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

from gridtwin.model.gat.parameters import WIDTH

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_ZEROS = ir.Constant(_VECTOR, None)
_Typed = tuple[Any, Callable[..., Any]]


class RowType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Row")


@register_model(RowType)
class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


ROW = RowType()


def _inlined(definition: Callable[..., _Typed]) -> Callable[..., Any]:
    """A definition returns its signature and what emits its LLVM code. Calls omit its first `_`."""
    operation: Callable[..., Any] = intrinsic(definition)
    return operation


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@_inlined
def zeros(_: Any) -> _Typed:
    return ROW(), lambda *_: _ZEROS


@_inlined
def load(_: Any, array: Any, offset: Any) -> _Typed:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return ROW(array, types.int64), build


@_inlined
def store(_: Any, array: Any, offset: Any, row: Any) -> _Typed:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, ROW), build


@_inlined
def add(_: Any, first: Any, second: Any) -> _Typed:
    return ROW(ROW, ROW), lambda _, builder, __, values: builder.fadd(*values)


@_inlined
def add_scaled(_: Any, total: Any, scale: Any, row: Any) -> _Typed:
    """total + scale × row, as a fused multiply-add where there is one."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        first = builder.insert_element(_ZEROS, values[1], ir.IntType(32)(0))
        spread = builder.shuffle_vector(
            first, _ZEROS, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        )
        product = builder.fmul(spread, values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return ROW(ROW, types.float32, ROW), build


@_inlined
def where_positive(_: Any, test: Any, row: Any) -> _Typed:
    """`row` where `test` is positive and zero elsewhere: ReLU, and its derivative."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], _ZEROS), values[1], _ZEROS)

    return ROW(ROW, ROW), build


@_inlined
def dot(_: Any, first: Any, second: Any) -> _Typed:
    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        single = ir.FloatType()
        kind = ir.FunctionType(single, [single, _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        total = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(total, [single(0), builder.fmul(*values)], fastmath=["reassoc"])

    return types.float32(ROW, ROW), build


@_inlined
def nonzero_bits(_: Any, row: Any) -> _Typed:
    """An integer with one bit for each entry, set where the entry is not zero."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.bitcast(builder.fcmp_unordered("!=", values[0], _ZEROS), ir.IntType(WIDTH))

    return types.int64(ROW), build


@_inlined
def lowest_bit(_: Any, bits: Any) -> _Typed:
    """The position of the lowest bit that is set. There must be one."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), build
