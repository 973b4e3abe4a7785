"""Names for the array types that gridtwin's records hold."""

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
ByteArray = NDArray[np.uint8]
ComplexArray = NDArray[np.complex128]
FloatArray = NDArray[np.float64]
Float32Array = NDArray[np.float32]
IntArray = NDArray[np.int64]
Indices = NDArray[np.uint32]
"""For the tables of compiled loops, which are faster where no index can be negative."""
Index = IntArray | slice

ALL = slice(None)
_NO_ROWS = np.empty(0, np.int64)


def as_indices(rows: IntArray) -> Indices:
    return rows.astype(np.uint32)


def no_rows() -> IntArray:
    """An empty list of row numbers."""
    return _NO_ROWS
