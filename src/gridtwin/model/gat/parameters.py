"""The network's sizes and parameters, named as in the plain form, and their node-level folding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, Self, TypeVar

import numpy as np

from gridtwin.arrays import Float32Array
from gridtwin.model.gat.graph import AugmentedGraph

WIDTH = 64
LAYERS = 4
INPUTS = 4
"""What a factor is given in each snapshot: value, log variance, correlation and voltage level."""

Activation = Literal["relu", "tanh"]
Parameters = Mapping[str, Float32Array]


def parameter_shapes(graph: AugmentedGraph) -> dict[str, tuple[int, ...]]:
    """Only the two input layers depend on the grid, through the logarithm of its size."""
    shapes: dict[str, tuple[int, ...]] = {
        "variable_input.weight": (WIDTH, graph.variable_features.shape[1]),
        "factor_input.weight": (WIDTH, INPUTS + graph.factor_features.shape[1]),
    }
    for name in ("variable_update", "factor_update"):
        shapes |= {f"{name}.weight": (WIDTH, 2 * WIDTH), f"{name}.bias": (WIDTH,)}
    for name, inputs, outputs in (
        ("variable_attention", 2 * WIDTH, 1),
        ("factor_attention", 2 * WIDTH, 1),
        ("factor_to_variable.network", 2 * WIDTH, WIDTH),
        ("variable_to_variable.network", 2 * WIDTH, WIDTH),
        ("variable_to_factor.network", 2 * WIDTH, WIDTH),
        ("readout", WIDTH, 1),
    ):
        shapes[f"{name}.hidden.weight"] = (WIDTH, inputs)
        shapes[f"{name}.hidden.bias"] = (WIDTH,)
        shapes[f"{name}.output.weight"] = (outputs, WIDTH)
    return shapes


def random_parameters(graph: AugmentedGraph, rng: np.random.Generator) -> dict[str, Float32Array]:
    """Parameters that keep the embeddings of order one: where training starts."""
    return {
        name: rng.normal(0, shape[1] ** -0.5 if len(shape) == 2 else 0.1, shape).astype(np.float32)
        for name, shape in parameter_shapes(graph).items()
    }


class _Matrix(Protocol):
    """What folding needs, and both NumPy arrays and torch tensors have."""

    @property
    def T(self) -> Self: ...  # noqa: N802
    def __getitem__(self, index: Any, /) -> Self: ...
    def __matmul__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __add__(self, other: Any, /) -> Self: ...


Matrix = TypeVar("Matrix", bound=_Matrix)


@dataclass(frozen=True, eq=False)
class Pairwise(Generic[Matrix]):
    """A two-layer network of an edge: σ(h_source @ source + h_target @ target + bias) @ output."""

    source: Matrix
    target: Matrix
    bias: Matrix
    output: Matrix


@dataclass(frozen=True, eq=False)
class Folded(Generic[Matrix]):
    """The parameters as the node-level forms use them. Every matrix multiplies from the right.

    A message's first layer splits into a projection of each end. Its second layer is linear, so it
    commutes with the attention-weighted sum and merges with the update's matrix: `output` of the
    three messages holds that product.
    """

    variable_input: Matrix
    factor_input: Matrix
    variable_attention: Pairwise[Matrix]
    factor_attention: Pairwise[Matrix]
    factor_to_variable: Pairwise[Matrix]
    variable_to_variable: Pairwise[Matrix]
    variable_to_factor: Pairwise[Matrix]
    variable_self: Matrix
    variable_bias: Matrix
    factor_self: Matrix
    factor_bias: Matrix
    readout_hidden: Matrix
    readout_bias: Matrix
    readout_output: Matrix


def fold(parameters: Mapping[str, Matrix]) -> Folded[Matrix]:
    """Fold arrays once for inference, or tensors in each step of training."""

    def pairwise(name: str, then: Matrix | None = None) -> Pairwise[Matrix]:
        hidden = parameters[f"{name}.hidden.weight"].T
        output = parameters[f"{name}.output.weight"].T
        bias = parameters[f"{name}.hidden.bias"]
        return Pairwise(
            hidden[:WIDTH], hidden[WIDTH:], bias, output if then is None else output @ then
        )

    variable_update = parameters["variable_update.weight"].T
    factor_update = parameters["factor_update.weight"].T
    return Folded(
        variable_input=parameters["variable_input.weight"].T,
        factor_input=parameters["factor_input.weight"].T,
        variable_attention=pairwise("variable_attention"),
        factor_attention=pairwise("factor_attention"),
        factor_to_variable=pairwise("factor_to_variable.network", variable_update[:WIDTH]),
        variable_to_variable=pairwise("variable_to_variable.network", variable_update[:WIDTH]),
        variable_to_factor=pairwise("variable_to_factor.network", factor_update[:WIDTH]),
        variable_self=variable_update[WIDTH:],
        variable_bias=parameters["variable_update.bias"],
        factor_self=factor_update[WIDTH:],
        factor_bias=parameters["factor_update.bias"],
        readout_hidden=parameters["readout.hidden.weight"].T,
        readout_bias=parameters["readout.hidden.bias"],
        readout_output=parameters["readout.output.weight"].T,
    )
