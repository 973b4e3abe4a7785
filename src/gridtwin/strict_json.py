"""JSON that every parser reads. Python's own writes NaN, which JSON does not have."""

import json
import math
from collections.abc import Mapping


def strict_json(value: object) -> str:
    """One line, with null for each number that is not finite."""
    return json.dumps(_finite(value))


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
