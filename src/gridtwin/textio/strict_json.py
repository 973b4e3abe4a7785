"""JSON that every parser reads. Python's own writes NaN, which JSON does not have."""

from operator import methodcaller

from pydantic_core import to_json


def strict_json(value: object) -> str:
    """One line of ASCII, with null for each number that is not finite. It takes NumPy's values."""
    fallback = methodcaller("tolist")
    return to_json(value, inf_nan_mode="null", ensure_ascii=True, fallback=fallback).decode()
