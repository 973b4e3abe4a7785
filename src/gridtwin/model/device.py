"""Choosing where a network runs."""

import ctypes
import sys

from gridtwin.errors import InputError


def choose_device(device: str, worth_a_gpu: bool = True) -> str:
    """'cpu' or 'cuda'. 'auto' keeps work that is not `worth_a_gpu` on the CPU.

    That, and a machine without NVIDIA's driver, get their answer without loading torch.
    """
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"Device {device!r} is not one of auto, cpu, cuda.")
    if device == "cpu" or (device == "auto" and not worth_a_gpu):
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
    try:
        import torch
    except ModuleNotFoundError:
        return "torch is not installed"
    if torch.version.cuda is None:
        return f"torch {torch.__version__} was built without CUDA"
    if not torch.cuda.is_available():
        return "torch finds no usable GPU"
    try:
        # A card that is too old or too new for this build is listed all the same.
        torch.ones(1, device="cuda").add(1).item()
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        return f"torch {torch.__version__} cannot run on this GPU ({cause})"
    return None
