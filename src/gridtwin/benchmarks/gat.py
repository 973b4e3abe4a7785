"""The forms of `gat` on any fleet, with untrained weights, ready to be timed."""

from collections.abc import Callable

import numpy as np

from gridtwin.arrays import Float32Array
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.gat.estimator import fastest_form
from gridtwin.model.gat.graph import build_graph
from gridtwin.model.gat.parameters import INPUTS, random_parameters
from gridtwin.model.gat.plain import PlainGat

Form = Callable[[], Float32Array]
MAX_PLAIN_FACTORS = 25_000
"""Eager PyG gets a batch in parts of about this many, because a whole one fills the memory."""


class GatForms:
    """Each form is a call that answers the same `batch` snapshots.

    `device` is 'cpu' or 'cuda'. The calls take and return host arrays, so they wait for a GPU.
    """

    def __init__(self, fleet: Fleet, device: str, batch: int) -> None:
        rng = np.random.default_rng(0)
        self._device, self._graph = device, build_graph(fleet)
        self._parameters = random_parameters(self._graph, rng)
        self._inputs = rng.standard_normal((batch, self._graph.factors, INPUTS), np.float32)
        self._present = np.ones((batch, self._graph.factors), np.bool_)

    def fast(self) -> Form:
        answer = fastest_form(self._graph, self._parameters, "relu", self._device)
        return lambda: answer(self._inputs, self._present)

    def plain(self) -> Form:
        answer = PlainGat(self._graph, self._parameters).to(self._device).answer
        count = min(self._present.size // MAX_PLAIN_FACTORS + 1, len(self._present))
        parts = [np.array_split(values, count) for values in (self._inputs, self._present)]
        return lambda: np.concatenate(list(map(answer, *parts)))
