"""Compiling hot loops with numba, without losing their types.

The disk cache does not notice an edit to what a loop calls in another file. The Makefile's
targets empty it after one; without them, delete __pycache__.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike, NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
_CACHE_LINE = 64


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. The loop runs without the interpreter lock."""
    jit = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
    )
    return cast(Function, jit(function))


def inlined(function: Function) -> Function:
    """Compile into each caller, so that constant arguments unroll its loops."""
    return cast(Function, numba.njit(inline="always")(function))


def glue(function: Function) -> Function:
    """Plain Python between kernels, that is compiled too where compiled code calls it."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line. In numpy's own, every other vector would straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
