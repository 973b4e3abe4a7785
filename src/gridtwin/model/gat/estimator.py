"""`gat` behind the interface of all estimators."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled
from gridtwin.model.device import choose_device
from gridtwin.model.estimator import Estimator, EstimatorOptions, no_state
from gridtwin.model.gat.compiled import CompiledGat
from gridtwin.model.gat.encoding import Encoder
from gridtwin.model.gat.graph import AugmentedGraph, refuse_injections
from gridtwin.model.gat.parameters import Activation, Parameters
from gridtwin.model.gat.weights import GatModel, load_model, shipped_model
from gridtwin.model.graph.observability import Observability
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import Snapshot
from gridtwin.textio.text import first_few

NOISE_TOLERANCE = 5.0
"""In standard deviations of a phasor, for PMUs that are noisier than those of the training."""
MAX_BATCH_CHANNELS = 1_000_000
"""A backlog is encoded in parts of this many phasors, which bounds the memory that it takes."""
GPU_WORTHY_BUSES = 300
"""On a smaller grid the compiled network is done before torch has dispatched its operations."""

_log = logging.getLogger(__name__)


def fastest_form(
    graph: AugmentedGraph, parameters: Parameters, activation: Activation, device: str
) -> Callable[[Float32Array, BoolArray], Float32Array]:
    """The network as a function of a batch, on 'cpu' or 'cuda'."""
    if device == "cpu" and activation == "relu":
        return CompiledGat(graph, parameters).answer
    from gridtwin.model.gat.nodal import DeviceGat

    return DeviceGat(graph, parameters, activation, device).answer


class GatEstimator(Estimator):
    """The paper's network. It answers for every bus, so the statuses say what stands behind each.

    A channel that the answer does not reproduce is distrusted. A bus is observed if the other
    channels determine it, and inferred if not. Where most channels are distrusted, or no voltage
    is left to give the angle, there is no answer.
    """

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        super().__init__(fleet, options)
        refuse_injections(fleet)
        self.device = choose_device(
            self.options.device, len(fleet.network.buses) >= GPU_WORTHY_BUSES
        )
        model = _find_model(fleet, self.options)
        graph = model.graph(fleet.network)
        places = _places(model, fleet)
        self._network = fastest_form(graph, model.parameters, model.activation, self.device)
        self._encoder = Encoder(fleet, places, model.centre, model.scaling)
        self._observability = Observability(fleet)
        tolerance = model.tolerance_pu[places]
        self._channels = fleet.channels.bus, fleet.far_bus, fleet.coefficients, tolerance

    def estimate(self, snapshot: Snapshot) -> State:
        return self.estimate_batch([snapshot])[0]

    def estimate_batch(self, snapshots: Sequence[Snapshot]) -> list[State]:
        size = max(MAX_BATCH_CHANNELS // len(self.fleet.channels), 1)
        states: list[State] = []
        for first in range(0, len(snapshots), size):
            batch = self._encoder.encode(snapshots[first : first + size])
            voltage = self._encoder.decode(self._network(batch.inputs, batch.present), batch.common)
            trusted = _fitting(*self._channels, voltage, batch.phasor, batch.variance, batch.seen)
            states += map(self._state, voltage, batch.used, trusted)
        return states

    def _state(self, voltage_pu: ComplexArray, used: BoolArray, trusted: BoolArray) -> State:
        observed = self._observability.observed(trusted)
        distrusted = (used ^ trusted).nonzero()[0]
        if len(distrusted) >= np.count_nonzero(trusted) or not np.count_nonzero(observed):
            judged = (used & self.fleet.is_voltage).any()
            return no_state(self.fleet, np.flatnonzero(used & judged))
        return State(voltage_pu, ~observed * np.uint8(Status.INFERRED), distrusted=distrusted)


def _find_model(fleet: Fleet, options: EstimatorOptions) -> GatModel:
    model = shipped_model(fleet.network) if options.model is None else load_model(options.model)
    if model is None:
        raise InputError(
            f"gat must be trained for each grid, and no model for {fleet.network.name} comes with "
            "gridtwin. Run `gridtwin train` and pass its file as --model, or use another estimator."
        )
    return model


def _places(model: GatModel, fleet: Fleet) -> IntArray:
    places = model.places(fleet)
    unknown = np.flatnonzero(places < 0)
    if not fleet.is_voltage[places >= 0].any():
        raise InputError(
            f"The gat model for {model.grid} was trained on none of this fleet's voltage channels. "
            "Run `gridtwin train` with this fleet and pass its file as --model."
        )
    if len(unknown):
        _log.warning(
            "gat ignores %d of %d channels, which its model was not trained on: %s. "
            "`gridtwin train` with this fleet makes a model that reads them.",
            len(unknown),
            len(places),
            first_few(list(map(fleet.channel_label, unknown.tolist())), 3),
        )
    return places


@compiled
def _fitting(
    near: IntArray,
    far: IntArray,
    coefficients: ComplexArray,
    tolerance_pu: FloatArray,
    voltage_pu: ComplexArray,
    phasor: ComplexArray,
    variance: FloatArray,
    seen: BoolArray,
) -> BoolArray:
    """Which channels of each snapshot read what its estimated voltages imply."""
    fitting = np.zeros_like(seen)
    for k in range(len(seen)):
        for c in range(len(near)):
            implied = coefficients[c, 0] * voltage_pu[k, near[c]]
            misfit = implied + coefficients[c, 1] * voltage_pu[k, far[c]] - phasor[k, c]
            limit = max(tolerance_pu[c] ** 2, NOISE_TOLERANCE**2 * variance[k, c])
            fitting[k, c] = seen[k, c] and misfit.real**2 + misfit.imag**2 <= limit
    return fitting
