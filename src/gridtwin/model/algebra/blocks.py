"""Real 2×2 matrices as values of compiled code, each in one vector register.

A bus has two unknowns, so every entry of the gain matrix is such a block. numba does not
vectorise straight-line code; these intrinsics do, on any processor that LLVM supports. An array of
blocks is C-contiguous float64 of shape (count, 4), each block row by row. Indices are not checked.

A *pair*, a row of an array of shape (count, 2), is held as the block that has it in both rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_PAIR = ir.VectorType(ir.DoubleType(), 2)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


class _BlockType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Block2x2")


_BLOCK = _BlockType()
register_model(_BlockType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))

Emit = Callable[..., Any]


def _emitting(signature: Any, emit: Emit) -> tuple[Any, Emit]:
    return signature, lambda context, builder, _, arguments: emit(builder, *arguments)


def _shuffled(builder: Any, block: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes)
    return builder.shuffle_vector(block, block, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, of: Any = _VECTOR) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, of.as_pointer()), [arguments[1]])


def _load(_: Any, array: Any, index: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _BLOCK(array, types.int64), emit


def _store(_: Any, array: Any, index: Any, value: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _BLOCK), emit


def _prefetch(_: Any, array: Any, index: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = _VECTOR if array.ndim == 2 else context.get_data_type(array.dtype)
        address = _address(context, builder, signature, arguments, row)
        address = builder.bitcast(address, _LANE.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, _LANE(0), _LANE(3), _LANE(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


def _load_pair(_: Any, array: Any, index: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = builder.load(_address(context, builder, signature, arguments, _PAIR), align=8)
        return _shuffled(builder, pair, (0, 1, 0, 1))

    return _BLOCK(array, types.int64), emit


def _store_pair(_: Any, array: Any, index: Any, value: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _PAIR)
        builder.store(_shuffled(builder, arguments[2], (0, 1)), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _BLOCK), emit


def _block(_: Any, top_left: Any, top_right: Any, low_left: Any, low_right: Any) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        block = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(values):
            block = builder.insert_element(block, value, _LANE(lane))
        return block

    return _emitting(_BLOCK(*[types.float64] * 4), emit)


def _entries(_: Any, block: Any) -> tuple[Any, Emit]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], _LANE(lane)) for lane in range(4)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float64, 4)(_BLOCK), emit


def _transposed(_: Any, block: Any) -> Any:
    return _emitting(_BLOCK(_BLOCK), lambda builder, value: _shuffled(builder, value, (0, 2, 1, 3)))


def _add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    def emit(builder: Any, total: Any, left: Any, right: Any) -> Any:
        for column, row in (((0, 0, 2, 2), (0, 1, 0, 1)), ((1, 1, 3, 3), (2, 3, 2, 3))):
            factors = _shuffled(builder, left, column), _shuffled(builder, right, row)
            total = builder.fadd(total, builder.fmul(*factors, flags=_FUSED), flags=_FUSED)
        return total

    return _emitting(_BLOCK(_BLOCK, _BLOCK, _BLOCK), emit)


def _add_termwise(_: Any, total: Any, one: Any, other: Any) -> Any:
    def emit(builder: Any, total: Any, one: Any, other: Any) -> Any:
        return builder.fadd(total, builder.fmul(one, other, flags=_FUSED), flags=_FUSED)

    return _emitting(_BLOCK(_BLOCK, _BLOCK, _BLOCK), emit)


def _add_weighted_rows(column: int) -> Any:
    def define(_: Any, total: Any, weights: Any, rows: Any) -> Any:
        def emit(builder: Any, total: Any, weights: Any, rows: Any) -> Any:
            spread = _shuffled(builder, weights, (column, column, column + 2, column + 2))
            return builder.fadd(total, builder.fmul(spread, rows, flags=_FUSED), flags=_FUSED)

        return _emitting(_BLOCK(_BLOCK, _BLOCK, _BLOCK), emit)

    return define


def _add_column_sums(_: Any, total: Any, top: Any, low: Any) -> Any:
    def emit(builder: Any, total: Any, top: Any, low: Any) -> Any:
        for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)):
            rows = builder.shuffle_vector(top, low, ir.Constant(ir.VectorType(_LANE, 4), lanes))
            total = builder.fadd(total, rows)
        return total

    return _emitting(_BLOCK(_BLOCK, _BLOCK, _BLOCK), emit)


def _scaled(_: Any, block: Any, factor: Any) -> Any:
    def emit(builder: Any, block: Any, factor: Any) -> Any:
        first = builder.insert_element(block, factor, _LANE(0))
        return builder.fmul(block, _shuffled(builder, first, (0, 0, 0, 0)))

    return _emitting(_BLOCK(_BLOCK, types.float64), emit)


def _inverse_roots(_: Any, block: Any) -> Any:
    def emit(builder: Any, block: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v4f64")
        return builder.fdiv(ir.Constant(_VECTOR, [1.0] * 4), builder.call(root, [block]))

    return _emitting(_BLOCK(_BLOCK), emit)


load = intrinsic(_load)
store = intrinsic(_store)
prefetch = intrinsic(_prefetch)
"""Start to bring a block, or an entry of a vector, into the cache."""
load_pair = intrinsic(_load_pair)
store_pair = intrinsic(_store_pair)
block = intrinsic(_block)
entries = intrinsic(_entries)
transposed = intrinsic(_transposed)
scaled = intrinsic(_scaled)
inverse_roots = intrinsic(_inverse_roots)
"""Of each entry."""
add_termwise = intrinsic(_add_termwise)
"""(total, one, other) adds the product of each entry of the one with the same of the other."""
add_rows_by_left = intrinsic(_add_weighted_rows(0))
add_rows_by_right = intrinsic(_add_weighted_rows(1))
"""(total, weights, rows) is total + diag(the left or right column of weights) @ rows."""
add_column_sums = intrinsic(_add_column_sums)
"""(total, top, low) adds top's two rows to total's top row, and low's to its low row."""
add_product = intrinsic(_add_product)
"""add_product(total, left, right) is total + left @ right."""
