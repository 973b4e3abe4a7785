"""Small grids and snapshots that tests of several parts build."""

import warnings
from dataclasses import replace

import numpy as np

from gridtwin.fleet.channels import Channels, Pmus
from gridtwin.fleet.files import rows_of
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.places import Place
from gridtwin.fleet.rows import FleetRow, build_wiring
from gridtwin.fleet.wiring import default_wiring
from gridtwin.grid.network import Branches, Buses, Generators, Network
from gridtwin.simulation.samples import Corruption, Operation, draw_operating_points, draw_sample


def chain(size):
    """Buses 1 to `size` in a row, without charging, fed from bus 1."""
    ones, links = np.ones(size), np.ones(size - 1, complex)
    kind = np.r_[3, np.ones(size - 1, int)]
    load = np.r_[0, np.full(size - 1, 0.2 + 0.05j)]
    buses = Buses(np.arange(1, size + 1), ("",) * size, kind, load, 0j * ones, ones, ones + 0j)
    rows = np.arange(size - 1)
    branches = Branches(rows, rows + 1, links / 0.05j, 0 * links, 0 * links, links, rows >= 0)
    power = np.array([load.sum()])
    generators = Generators(np.array([0]), power, 2 * power.real, np.ones(1), np.ones(1, bool))
    return Network("chain", 100.0, buses, branches, generators)


def fleet_with(network, *channels):
    """One PMU for each channel: a bus number for a voltage, or a pair of bus and to_bus."""
    pairs = [channel if isinstance(channel, tuple) else (channel,) for channel in channels]
    places = (Place(*map(str, pair[:2]), *pair[2:]) for pair in pairs)
    bus, branch = np.array([place.find(network) for place in places]).T.copy()
    sigma, rows = np.full(len(bus), 1e-5**0.5), np.arange(len(bus))
    pmus = Pmus(tuple(map(str, pairs)), bus, np.ones_like(bus))
    return Fleet(network, pmus, Channels(rows, bus, branch, sigma, sigma))


def samples(fleet, count, seed=0, operation=None, **corruption):
    rng = np.random.default_rng(seed)
    points = draw_operating_points(fleet.network, min(count, 4), operation or Operation(), rng)
    spoil = Corruption(**corruption)
    return [draw_sample(fleet, points[k % len(points)], spoil, rng, k) for k in range(count)]


def channel(fleet, label):
    return [fleet.channel_label(row) for row in range(len(fleet.channels))].index(label)


def with_phasors(snapshot, rows, values):
    phasors = snapshot.phasors.copy()
    phasors[rows] = values
    return replace(snapshot, phasors=phasors)


def with_injections(fleet, *buses):
    """The fleet, whose PMUs at these bus numbers also read their injections."""
    rows = []
    for row in rows_of(default_wiring(fleet)):
        rows.append(row)
        if row["bus"] in buses and "to_bus" not in row:
            rows.append({"pmu": row["pmu"], "bus": row["bus"], "to_bus": "injection"})
    cells = ({name: str(cell) for name, cell in row.items()} for row in rows)
    return build_wiring(fleet.network, [FleetRow("", one) for one in cells], fleet.rate_hz).fleet


def pandapower_ieee14(open_line=None):
    """The voltages, and the currents of each bus's generators and loads, by pandapower alone."""
    import pandapower.networks

    net = pandapower.networks.case14()
    if open_line:
        ends = net.line[["from_bus", "to_bus"]].to_numpy() + 1
        net.line["in_service"] = (ends != open_line).any(axis=1)
    # Its own case is older than its tables of taps.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    voltage = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.values))
    power = np.zeros(len(voltage), complex)
    for name, sign in (("ext_grid", 1), ("gen", 1), ("load", -1)):
        result = net[f"res_{name}"]
        np.add.at(power, net[name].bus, sign * (result.p_mw + 1j * result.q_mvar) / net.sn_mva)
    return voltage, (power / voltage).conj()
