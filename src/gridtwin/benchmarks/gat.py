"""The forms of `gat` on any fleet, with untrained weights, ready to be timed."""

from collections.abc import Callable

import numpy as np

from gridtwin.arrays import Float32Array
from gridtwin.grid.fleet import Fleet
from gridtwin.model.gat.estimator import fastest_form
from gridtwin.model.gat.graph import build_graph
from gridtwin.model.gat.parameters import INPUTS, random_parameters
from gridtwin.model.gat.plain import PlainGat


def gat_forms(
    fleet: Fleet, device: str = "cpu", batch: int = 1
) -> tuple[Callable[[], Float32Array], Callable[[], Float32Array]]:
    """The fast and the plain form, each as a call that answers the same `batch` snapshots.

    `device` is 'cpu' or 'cuda'. The calls take and return host arrays, so they wait for a GPU.
    """
    rng = np.random.default_rng(0)
    graph = build_graph(fleet)
    parameters = random_parameters(graph, rng)
    inputs = rng.standard_normal((batch, graph.factors, INPUTS), np.float32)
    present = np.ones((batch, graph.factors), np.bool_)
    fast = fastest_form(graph, parameters, "relu", device)
    plain = PlainGat(graph, parameters).to(device)
    return lambda: fast(inputs, present), lambda: plain.answer(inputs, present)
