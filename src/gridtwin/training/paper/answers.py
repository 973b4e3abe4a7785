"""A cell's test set, and what each method answers to it. Answers have shape (snapshots, buses)."""

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.gat.encoding import Encoder
from gridtwin.model.gat.estimator import fastest_form
from gridtwin.model.gat.graph import AugmentedGraph, Edges, build_graph
from gridtwin.model.gat.parameters import LAYERS
from gridtwin.model.gat.weights import GatModel
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.frames import MISSING
from gridtwin.training.gat.calibration import fit_scaling
from gridtwin.training.gat.examples import Examples, Stream, draw_examples, random_stream
from gridtwin.training.gat.recipe import GatRecipe, Stray
from gridtwin.training.paper.recipe import Cell

REGRESSIONS = ("common-phasor", "local-linear")


def lost_channels(fleet: Fleet, cell: Cell) -> BoolArray:
    rows = [fleet.network.bus_row(number) for number in cell.lost]
    for number, row in zip(cell.lost, rows, strict=True):
        if row not in fleet.pmus.bus:
            raise InputError(f"Cell {cell.label!r} loses bus {number}'s PMU, but it has none.")
    return np.isin(fleet.pmus.bus[fleet.channels.pmu], rows)


def draw_test(fleet: Fleet, recipe: GatRecipe, cell: Cell) -> Examples:
    """The same snapshots for every seed, from a stream that no training draws on."""
    stray = Stray(variance=cell.stray_variance) if cell.stray_variance else None
    data = recipe.data.model_copy(update={"stray": stray})
    test = draw_examples(fleet, data, cell.test_samples, random_stream(0, Stream.TEST))
    lost = lost_channels(fleet, cell)
    for snapshot in test.snapshots:
        snapshot.phasors[lost] = MISSING
    return test


def network_answers(fleet: Fleet, model: GatModel, test: Examples, device: str) -> ComplexArray:
    """The network's own, as the paper scores them: none is withheld for fitting badly."""
    encoder = Encoder(fleet, model.places(fleet), model.centre, model.scaling)
    network = fastest_form(model.graph(fleet.network), model.parameters, model.activation, device)
    batch = encoder.encode(test.snapshots)
    return encoder.decode(network(batch.inputs, batch.present), batch.common)


def constant_answers(test: Examples) -> ComplexArray:
    """The mean of the test's own labels, which no other constant beats."""
    return np.broadcast_to(np.nanmean(test.label_pu, axis=0), test.label_pu.shape)


def baseline_answers(
    name: str, fleet: Fleet, recipe: GatRecipe, test: Examples, device: str
) -> ComplexArray:
    if name in REGRESSIONS:
        return _regression_answers(fleet, recipe, test, local=name == "local-linear")
    estimator = load_estimator(name, fleet, EstimatorOptions(device))
    return np.array([state.voltage_pu for state in estimator.estimate_batch(test.snapshots)])


def _regression_answers(
    fleet: Fleet, recipe: GatRecipe, test: Examples, local: bool
) -> ComplexArray:
    """Least squares from the common phasor and, if `local`, from the values within four hops.

    The first shows what the network adds to its centring. The second has the network's view of
    the grid, so it shows about how far four layers can get where the problem is nearly linear.
    """
    count = 10_000 if local else len(test.snapshots)
    training = draw_examples(fleet, recipe.data, count, random_stream(0, Stream.TRAINING))
    scaling = fit_scaling(fleet, training, recipe.network)
    encoder = Encoder(fleet, np.arange(len(fleet.channels)), recipe.network.centre, scaling)
    known, asked = encoder.encode(training.snapshots), encoder.encode(test.snapshots)
    targets = encoder.targets(training.label_pu, known.common)
    usable = np.isfinite(targets).all(axis=1)
    seen, unseen = (
        np.column_stack([np.ones(len(b.common)), np.abs(b.common), b.inputs[:, :, 0]])
        for b in (known, asked)
    )
    if local:
        view = _within_reach(build_graph(fleet, recipe.network.augmented))
        columns = [np.r_[0, 1, 2 + np.flatnonzero(factors)] for factors in view]
    else:
        columns = [np.arange(2)] * targets.shape[1]
    answer = np.empty((len(unseen), len(columns)), np.float32)
    for variable, used in enumerate(columns):
        fit = np.linalg.lstsq(seen[:, used][usable], targets[usable, variable], rcond=1e-9)[0]
        answer[:, variable] = unseen[:, used] @ fit
    return encoder.decode(answer, asked.common)


def _within_reach(graph: AugmentedGraph) -> BoolArray:
    """Shape (variables, factors): which factors can influence which answers."""

    def matrix(edges: Edges, sources: int) -> "sparse.csr_array[np.float64]":
        ones = np.ones(len(edges.source))
        return sparse.csr_array((ones, (edges.target, edges.source)), (edges.targets, sources))

    fv = matrix(graph.factor_to_variable, graph.factors)
    vv = matrix(graph.variable_to_variable, graph.variables)
    variables, factors = np.zeros(fv.shape), np.eye(graph.factors)
    for _ in range(LAYERS):
        variables, factors = variables + fv @ factors + vv @ variables, factors + fv.T @ variables
    return variables > 0
