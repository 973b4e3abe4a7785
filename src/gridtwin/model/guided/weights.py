"""A trained trust network and its file. No torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.arrays import Float32Array
from gridtwin.errors import InputError
from gridtwin.model.guided.features import FEATURES
from gridtwin.model.model_file import read_model_file, write_model_file

FORMAT_VERSION = 2
FEATURES_OF_VERSION = {1: 20, 2: FEATURES}
"""Each version reads the features of the one before, and more."""
SHIPPED = Path(__file__).with_name("guided.safetensors")
SHIPPED_FOR_FIELD = SHIPPED.with_name("guided-field.safetensors")
"""For fleets with tolerances or a calibration, whose phasors are far more precise than priors."""
WIDTH = 16


@dataclass(frozen=True, eq=False)
class GuidedModel:
    parameters: dict[str, Float32Array]
    """Named as in TrustNetwork's state_dict."""
    layers: int
    recipe: dict[str, Any]
    """How it was trained, for the record."""


def save_model(model: GuidedModel, path: Path) -> None:
    header = {"estimator": "guided", "version": FORMAT_VERSION, "recipe": model.recipe}
    write_model_file(path, header | {"layers": model.layers}, model.parameters)


def load_model(path: Path) -> GuidedModel:
    header, arrays = read_model_file(path, "guided", FORMAT_VERSION)
    layers, features = header.get("layers"), FEATURES_OF_VERSION[header["version"]]
    shapes = {name: values.shape for name, values in arrays.items()}
    # The compiled loops do not check their indices.
    if not (isinstance(layers, int) and layers > 0 and shapes == _shapes(layers, features)):
        raise InputError(f"Model {path} is damaged: it does not fit the network. Train it again.")
    parameters = {name: values.astype(np.float32) for name, values in arrays.items()}
    unread = ((0, 0), (0, FEATURES - features))
    parameters["embed.weight"] = np.pad(parameters["embed.weight"], unread)
    return GuidedModel(parameters, layers, header.get("recipe", {}))


def _shapes(layers: int, features: int) -> dict[str, tuple[int, ...]]:
    linear = {"embed": (WIDTH, features), "head": (3, WIDTH)}
    for layer in range(layers):
        linear[f"layers.{layer}.gather"] = (WIDTH, 2 * WIDTH)
        linear[f"layers.{layer}.spread"] = (2 * WIDTH, 2 * WIDTH)
        linear[f"layers.{layer}.own"] = linear[f"layers.{layer}.update"] = (WIDTH, WIDTH)
    biases = {f"{name}.bias": shape[:1] for name, shape in linear.items() if "own" not in name}
    return {**biases, **{f"{name}.weight": shape for name, shape in linear.items()}}
