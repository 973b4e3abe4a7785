"""Choosing where a network runs."""

import ctypes
import sys

from gridtwin.errors import InputError


def choose_device(device: str) -> str:
    """'cpu' or 'cuda'. A machine without NVIDIA's driver gets its answer without loading torch."""
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"Device {device!r} is not one of auto, cpu, cuda.")
    if device == "cpu":
        return "cpu"
    obstacle = _obstacle_to_cuda()
    if obstacle and device == "cuda":
        raise InputError(f"Device 'cuda' was asked for, but {obstacle}. Use --device cpu or auto.")
    return "cpu" if obstacle else "cuda"


def _obstacle_to_cuda() -> str | None:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return "no NVIDIA driver is installed"
    import torch

    if torch.version.cuda is None:
        return f"torch {torch.__version__} was built without CUDA"
    return None if torch.cuda.is_available() else "torch finds no usable GPU"
