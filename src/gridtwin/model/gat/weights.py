"""A trained model, its safetensors file, and how a fleet's channels map onto it. No torch."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_args

import numpy as np

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind, Channels, Pmus
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.model.gat.encoding import Centre, Scaling
from gridtwin.model.gat.graph import AugmentedGraph, build_graph
from gridtwin.model.gat.parameters import Activation, Parameters, parameter_shapes
from gridtwin.model.model_file import read_model_file, write_model_file

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("shipped")
_COMPLEX = ("reference_pu", "gain")


@dataclass(frozen=True, eq=False)
class GatModel:
    grid: str
    fingerprint: str
    bus: IntArray
    """With `branch`, the channels that it was trained on, as rows of the grid."""
    branch: IntArray
    activation: Activation
    augmented: bool
    centre: Centre
    scaling: Scaling
    parameters: Parameters
    tolerance_pu: FloatArray
    """How far a sound channel may lie from what the model's answer makes of it."""
    recipe: dict[str, Any]
    """How it was trained, for the record."""

    def places(self, fleet: Fleet) -> IntArray:
        """The model's row for each channel of a fleet, or -1. No row is given twice."""
        free: dict[tuple[int, int], list[int]] = {}
        for row, key in enumerate(_keys(self.bus, self.branch)):
            free.setdefault(key, []).append(row)
        keys = _keys(fleet.channels.bus, fleet.channels.branch)
        return np.array([free[key].pop(0) if free.get(key) else -1 for key in keys], np.int64)

    def graph(self, network: Network) -> AugmentedGraph:
        """The graph that it was trained on. Any other grid is refused."""
        if network.fingerprint != self.fingerprint:
            raise InputError(
                f"This gat model was trained for grid {self.grid} ({self.fingerprint}), whose "
                f"buses or branches differ from {network.name}'s ({network.fingerprint}). "
                "Train one with `gridtwin train`, or use another estimator."
            )
        _check_shapes(self, network)
        ones = np.ones(len(self.bus))
        channels = Channels(np.zeros_like(self.bus), self.bus, self.branch, ones, ones)
        one_pmu = Pmus(("",), self.bus[:1], np.ones(1, np.int64))
        graph = build_graph(Fleet(network, one_pmu, channels), self.augmented)
        if {k: v.shape for k, v in self.parameters.items()} != parameter_shapes(graph):
            raise _damaged(self, "its parameters do not fit the network")
        return graph


def _keys(bus: IntArray, branch: IntArray) -> list[tuple[int, int]]:
    return list(zip(bus.tolist(), branch.tolist(), strict=True))


def _check_shapes(model: GatModel, network: Network) -> None:
    """The compiled loops trust these."""
    scaling, channels = model.scaling, len(model.bus)
    per_channel = model.bus, model.branch, model.tolerance_pu, scaling.gain, scaling.reach_pu
    others = scaling.reference_pu, scaling.log_variance, scaling.level, scaling.output_pu
    expected = [(channels,)] * len(per_channel) + [(len(network.buses),), (2,), (2,), (1,)]
    if [values.shape for values in (*per_channel, *others)] != expected:
        raise _damaged(model, "its arrays have the wrong sizes")
    buses, branches = np.arange(len(network.buses)), network.branches
    possible = {*_keys(buses, np.full_like(buses, ChannelKind.VOLTAGE))}
    for end in (branches.from_bus, branches.to_bus):
        possible.update(_keys(end, np.arange(len(branches))))
    if not possible.issuperset(_keys(model.bus, model.branch)):
        raise _damaged(model, "it names channels that the grid cannot have")


def _damaged(model: GatModel, reason: str) -> InputError:
    return InputError(f"The gat model for {model.grid} is damaged: {reason}. Train it again.")


def save_model(model: GatModel, path: Path) -> None:
    arrays: dict[str, Any] = {f"network.{name}": value for name, value in model.parameters.items()}
    for field in fields(Scaling):
        arrays[f"scaling.{field.name}"] = getattr(model.scaling, field.name).view(np.float64)
    arrays |= {"bus": model.bus, "branch": model.branch, "tolerance_pu": model.tolerance_pu}
    names = ("grid", "fingerprint", "activation", "augmented", "centre", "recipe")
    header = {
        "estimator": "gat",
        "version": FORMAT_VERSION,
        **{n: getattr(model, n) for n in names},
    }
    write_model_file(path, header, arrays)


def load_model(path: Path) -> GatModel:
    header, arrays = read_model_file(path, "gat", FORMAT_VERSION)
    try:
        return _model(header, arrays)
    except (KeyError, ValueError) as error:
        raise InputError(f"Model {path} is damaged ({error}). Train it again.") from error


def _model(header: dict[str, Any], arrays: dict[str, Any]) -> GatModel:
    if header["activation"] not in get_args(Activation) or header["centre"] not in get_args(Centre):
        raise ValueError("its activation or its centre is unknown")
    scaling = {f.name: arrays[f"scaling.{f.name}"].astype(np.float64) for f in fields(Scaling)}
    return GatModel(
        grid=header["grid"],
        fingerprint=header["fingerprint"],
        bus=arrays["bus"].astype(np.int64),
        branch=arrays["branch"].astype(np.int64),
        activation=header["activation"],
        augmented=bool(header["augmented"]),
        centre=header["centre"],
        scaling=Scaling(**scaling | {name: scaling[name].view(np.complex128) for name in _COMPLEX}),
        parameters={
            name.removeprefix("network."): values.astype(np.float32)
            for name, values in arrays.items()
            if name.startswith("network.")
        },
        tolerance_pu=arrays["tolerance_pu"].astype(np.float64),
        recipe=header["recipe"],
    )


def shipped_model(network: Network) -> GatModel | None:
    """The model that comes with gridtwin for this grid, whatever the grid is called."""
    models = map(load_model, sorted(SHIPPED.glob("*.safetensors")))
    return next((model for model in models if model.fingerprint == network.fingerprint), None)


def has_shipped_model(fleet: Fleet) -> bool:
    """Whether `gat` can read every channel of this fleet with no training."""
    model = shipped_model(fleet.network)
    return model is not None and bool((model.places(fleet) >= 0).all())
