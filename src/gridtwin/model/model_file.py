"""Trained models on disk: safetensors with a JSON header that names the estimator and a version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from gridtwin.errors import InputError
from gridtwin.textio.text import writing

REMEDY = "Name a file that `gridtwin train` wrote."


def write_model_file(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> None:
    """Replace the file in one step, so that a reader never finds half of it."""
    contiguous = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    partial = path.with_name(f"{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(save(contiguous, {"gridtwin": json.dumps(header)}))
        partial.replace(path)


def read_header(path: Path) -> dict[str, Any]:
    """The header, which has at least `estimator` and `version`."""
    if not path.is_file():
        raise InputError(f"Model {path} is not a file. {REMEDY}")
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})["gridtwin"])
        return {**header, "estimator": header["estimator"], "version": header["version"]}
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a gridtwin model ({error}). {REMEDY}") from error


def read_model_file(
    path: Path, estimator: str, version: int
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Read a model of this version or an earlier one."""
    header = read_header(path)
    if header["estimator"] != estimator:
        raise InputError(f"{path} is a {header['estimator']} model, not a {estimator} model.")
    if header["version"] not in range(1, version + 1):
        raise InputError(
            f"Model {path} has format version {header['version']}, and this gridtwin reads "
            f"up to version {version}. Upgrade gridtwin, or train the model again."
        )
    with safe_open(path, "numpy") as file:
        names = file.keys()
        arrays = {name: file.get_tensor(name) for name in names}
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise InputError(f"Model {path} is damaged: some numbers are not finite. Train it again.")
    return header, arrays
