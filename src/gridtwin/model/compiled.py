"""Compiling hot loops with numba, without losing their types."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. The loop runs without the interpreter lock."""
    jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    return cast(Function, jit(function))


def inlined(function: Function) -> Function:
    """Compile into each caller, so that constant arguments unroll its loops."""
    return cast(Function, numba.njit(inline="always")(function))
