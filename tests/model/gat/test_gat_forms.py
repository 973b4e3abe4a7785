"""The graph, and that every fast form computes the function that the plain form defines."""

import numpy as np
import pytest
import torch
from torch_geometric.utils import k_hop_subgraph

from gridtwin.benchmarks.gat import GatForms
from gridtwin.fleet.fleet import fleet_at
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.gat import nodal
from gridtwin.model.gat.compiled import CompiledGat
from gridtwin.model.gat.encoding import Encoder
from gridtwin.model.gat.estimator import GatEstimator
from gridtwin.model.gat.graph import AugmentedGraph, Edges, build_graph
from gridtwin.model.gat.nodal import DeviceGat, NodalGat, tensors_of
from gridtwin.model.gat.parameters import INPUTS, fold, random_parameters
from gridtwin.model.gat.plain import PlainGat
from gridtwin.model.gat.weights import shipped_model
from gridtwin.phasors.frames import Snapshot
from gridtwin.training.gat.backward import CompiledGradient
from gridtwin.training.gat.trainer import loss_of

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, needs_cuda])]


def problem(fleet, augmented=True):
    """Weights strong enough for far nodes to matter, and masks from none to every factor lost."""
    rng = np.random.default_rng(1)
    graph = build_graph(fleet, augmented)
    parameters = {name: 1.6 * value for name, value in random_parameters(graph, rng).items()}
    inputs = rng.standard_normal((4, graph.factors, INPUTS), np.float32)
    present = rng.random((4, graph.factors)) >= np.array([[0], [0.2], [0.9], [1]])
    return graph, parameters, inputs, present


def assert_close(actual, expected):
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(actual, expected, rtol=0, atol=5e-5 * np.abs(expected).max())


def pairs(edges):
    return set(zip(edges.source.tolist(), edges.target.tolist(), strict=True))


def test_factors_join_the_variables_of_their_measurement_functions(ieee30):
    graph = build_graph(ieee30)
    # Channel 0 is the voltage at bus 1, and channel 1 the current from bus 1 to bus 2.
    first = {(f, v) for f, v in pairs(graph.factor_to_variable) if f < 4}
    assert first == {(0, 0), (1, 1)} | {(f, v) for f in (2, 3) for v in range(4)}
    assert (graph.variables, graph.factors) == (60, 100)
    assert len(pairs(graph.factor_to_variable)) == 2 * 10 + 8 * 40
    assert pairs(graph.variable_to_factor) == {(v, f) for f, v in pairs(graph.factor_to_variable)}


def test_variables_are_joined_along_every_branch_whether_measured_or_not(ieee30):
    one_pmu = fleet_at(ieee30.network, np.array([0]))
    links = pairs(build_graph(one_pmu).variable_to_variable)
    assert len(links) == 2 * 30 + 8 * 41
    assert {(56, 58), (57, 58), (59, 56), (58, 59)} <= links  # Buses 29 and 30.
    assert not pairs(build_graph(one_pmu, augmented=False).variable_to_variable)


def test_a_variable_is_known_by_its_index_in_binary(ieee30):
    bits = build_graph(ieee30).variable_features[:, 1:] > 0
    assert (bits @ 2 ** np.arange(6)).tolist() == list(range(60))


@pytest.mark.parametrize("augmented", [True, False])
@pytest.mark.parametrize("fleet", [("ieee30", "default"), ("ieee118", "all")])
def test_the_compiled_form_equals_the_plain_form(fleet_of, fleet, augmented):
    graph, parameters, inputs, present = problem(fleet_of(*fleet), augmented)
    expected = PlainGat(graph, parameters).answer(inputs, present)
    assert_close(CompiledGat(graph, parameters).answer(inputs, present), expected)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("augmented", [True, False])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_the_node_level_form_equals_the_plain_form(
    ieee30, activation, augmented, device, monkeypatch
):
    graph, parameters, inputs, present = problem(ieee30, augmented)
    monkeypatch.setattr(nodal, "MAX_BATCH_EDGES", 2200)  # The batch must reuse the buffers.
    expected = PlainGat(graph, parameters, activation).answer(inputs, present)
    assert_close(DeviceGat(graph, parameters, activation, device).answer(inputs, present), expected)


def assert_plain_gradients(weights, graph, parameters, inputs, present, targets, root):
    plain = PlainGat(graph, parameters)
    batch = zip(torch.tensor(inputs), torch.tensor(present), torch.tensor(targets), strict=True)
    errors = torch.stack([(plain(x, mask) - y).square().mean() for x, mask, y in batch])
    (errors.sqrt() if root else errors).mean().backward()
    for name, expected in plain.named_parameters():
        difference = (weights[name].grad.cpu() - expected.grad).norm()
        assert difference <= 1e-3 * expected.grad.norm(), name


@pytest.mark.parametrize(("augmented", "root"), [(True, True), (True, False), (False, False)])
def test_the_compiled_gradients_are_those_of_the_plain_form(ieee30, augmented, root):
    graph, parameters, inputs, present = problem(ieee30, augmented)
    batch = inputs, present, inputs[:, :60, 0]
    weights = {k: v.requires_grad_() for k, v in tensors_of(parameters, "cpu").items()}
    CompiledGradient(graph).add_to(weights, *batch, root)
    assert_plain_gradients(weights, graph, parameters, *batch, root)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("augmented", "root"), [(True, True), (False, False)])
def test_the_node_level_gradients_are_those_of_the_plain_form(ieee30, augmented, root, device):
    graph, parameters, inputs, present = problem(ieee30, augmented)
    batch = inputs, present, inputs[:, :60, 0]
    weights = {k: v.requires_grad_() for k, v in tensors_of(parameters, device).items()}
    x, mask, y = (torch.tensor(values, device=device) for values in batch)
    loss_of(NodalGat(graph, "relu", device)(fold(weights), x, mask) - y, root).backward()
    assert_plain_gradients(weights, graph, parameters, *batch, root)


@pytest.mark.parametrize("device", DEVICES)
def test_the_benchmark_times_two_forms_of_the_same_function(fleet_of, device):
    forms = GatForms(fleet_of("ieee57"), device, batch=2)
    fast, plain = forms.fast(), forms.plain()
    assert_close(fast(), plain())


def test_a_training_step_leaves_no_tensor_behind_on_the_host(ieee30):
    """torch's device without data refuses to mix with the host's, as a GPU does."""
    graph, parameters, *batch = problem(ieee30)
    weights = {k: v.requires_grad_() for k, v in tensors_of(parameters, "meta").items()}
    inputs, present = (torch.tensor(values, device="meta") for values in batch)
    loss_of(NodalGat(graph, "relu", "meta")(fold(weights), inputs, present), True).backward()
    assert {value.grad.device.type for value in weights.values()} == {"meta"}


def test_the_compiled_form_refuses_arrays_of_another_graph(ieee30):
    graph, parameters, inputs, present = problem(ieee30)
    with pytest.raises(ValueError, match="for 100 factors"):
        CompiledGat(graph, parameters).answer(inputs[:, :50], present[:, :50])


def neighbourhood(graph, area, hops):
    """The subgraph within some hops of an area's variables, and which nodes it keeps."""
    count = graph.variables
    fv, vv, vf = graph.factor_to_variable, graph.variable_to_variable, graph.variable_to_factor
    sources = np.concatenate([fv.source + count, vv.source, vf.source])
    targets = np.concatenate([fv.target, vv.target, vf.target + count])
    nodes = k_hop_subgraph(area, hops, torch.tensor(np.stack([sources, targets])))[0].numpy()
    variables, factors = nodes[nodes < count], nodes[nodes >= count] - count

    def among(edges, sources, targets):
        kept = np.isin(edges.source, sources) & np.isin(edges.target, targets)
        ends = sources.searchsorted(edges.source[kept]), targets.searchsorted(edges.target[kept])
        return Edges.between(*ends, len(targets))

    local = AugmentedGraph(
        graph.variable_features[variables],
        graph.factor_features[factors],
        among(fv, factors, variables),
        among(vv, variables, variables),
        among(vf, variables, factors),
    )
    return local, variables, factors


@pytest.mark.parametrize("form", [PlainGat, CompiledGat])
def test_an_areas_four_hop_subgraph_gives_the_central_answer_and_three_hops_do_not(fleet_of, form):
    graph, parameters, inputs, present = problem(fleet_of("ieee118", "all"))
    area = list(range(8))  # Buses 1 to 4.
    central = form(graph, parameters).answer(inputs, present)[:, area]
    answers = {}
    for hops in (3, 4):
        local, variables, factors = neighbourhood(graph, area, hops)
        assert local.variables < graph.variables / 3
        answer = form(local, parameters).answer(inputs[:, factors], present[:, factors])
        answers[hops] = answer[:, variables.searchsorted(area)]
    assert_close(answers[4], central)
    assert np.abs(answers[3] - central).max() > 1e-3 * np.abs(central).max()


def test_given_the_common_angle_an_area_needs_no_pmu_beyond_four_hops(ieee30):
    model = shipped_model(ieee30.network)
    state = ieee30.network.buses.voltage_pu * np.exp(2j)
    snapshot = Snapshot(0, ieee30.measure(state))
    central = GatEstimator(ieee30, EstimatorOptions("cpu")).estimate(snapshot).voltage_pu

    area = [56, 57, 58, 59]  # Buses 29 and 30.
    local, variables, factors = neighbourhood(model.graph(ieee30.network), area, 4)
    assert local.factors < 70
    encoder = Encoder(ieee30, model.places(ieee30), model.centre, model.scaling)
    batch = encoder.encode([snapshot])
    answer = np.full((1, 60), np.nan, np.float32)
    network = CompiledGat(local, model.parameters)
    answer[:, variables] = network.answer(batch.inputs[:, factors], batch.present[:, factors])
    np.testing.assert_allclose(
        encoder.decode(answer, batch.common)[0, 28:], central[28:], atol=1e-7
    )

    # And a factor's inputs depend on no other channel, other than through the common angle.
    others = np.setdiff1d(np.arange(50), factors // 2)
    snapshot.phasors[others] *= 1.02
    moved = encoder.encode([snapshot])
    np.testing.assert_allclose(moved.inputs[:, factors], batch.inputs[:, factors], atol=1e-6)


def test_the_nodal_form_never_reads_a_value_and_so_can_be_captured(ieee30):
    """Tensors on the meta device have none, so a wait for the GPU would raise."""
    graph, parameters, inputs, present = problem(ieee30)
    network, weights = NodalGat(graph, "relu", "meta"), fold(tensors_of(parameters, "meta"))
    answer = network(weights, *(torch.tensor(one[:1], device="meta") for one in (inputs, present)))
    assert answer.shape == (1, graph.variables)
