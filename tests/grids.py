"""Small grids and snapshots that tests of several parts build."""

from dataclasses import replace

import numpy as np

from gridtwin.fleet.fleet import VOLTAGE, Channels, Fleet, Pmus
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
    """One PMU for each channel: a bus number for a voltage, or a pair for a current."""
    pairs = [channel if isinstance(channel, tuple) else (channel,) for channel in channels]
    bus = np.array([network.bus_row(pair[0]) for pair in pairs])
    branch = np.array([network.branch_row(*pair) if pair[1:] else VOLTAGE for pair in pairs])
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
