import numpy as np
import pytest

from gridtwin.grid.dc_flow import islands
from gridtwin.simulation.disturbances import disturbed
from gridtwin.simulation.samples import Operation, draw_operating_points


@pytest.fixture(scope="module")
def steady(ieee30):
    return draw_operating_points(ieee30.network, 1, Operation(), np.random.default_rng(0))[0]


def test_without_a_swing_the_classical_model_gives_back_the_power_flow(steady):
    point = disturbed(steady, 0, False, False, np.random.default_rng(0))
    np.testing.assert_allclose(point.voltage_pu, steady.voltage_pu, atol=1e-7)


def test_a_short_circuit_breaks_the_case_only_at_its_own_bus_or_line(steady):
    network, rng, lowest = steady.network, np.random.default_rng(0), []
    load = -(network.admittance() @ steady.voltage_pu) / steady.voltage_pu
    load[network.generators.bus] = np.nan
    for _ in range(30):
        point = disturbed(steady, 0.3, True, False, rng)
        excess = network.admittance() @ point.voltage_pu + load * point.voltage_pu
        broken, branches = set(np.flatnonzero(np.abs(excess) > 1e-6)), network.branches
        ends = {*branches.from_bus[point.faulted], *branches.to_bus[point.faulted]}
        assert broken == ends - set(network.generators.bus) if ends else len(broken) <= 1
        lowest.append(np.abs(point.voltage_pu).min())
    assert min(lowest) < 0.05 and max(lowest) < 1


def test_a_split_leaves_islands(steady):
    point = disturbed(steady, 0.1, False, True, np.random.default_rng(0))
    assert islands(point.network, point.network.closed(point.open_branches)).max() > 0
