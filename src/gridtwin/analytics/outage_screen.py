"""Choosing the few outages that are worth a power flow, by line outage distribution factors.

When branch k trips, branch l takes PTDF[l, k] / (1 − PTDF[k, k]) of its flow, where PTDF[l, k] is
what l carries of a transfer between k's ends. A branch with PTDF[k, k] = 1 is the only way there.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtwin.analytics.flows import Flows
from gridtwin.arrays import FloatArray, IntArray
from gridtwin.grid.dc_flow import islands
from gridtwin.grid.network import Network

_AT_ONCE = 128
_ONLY_WAY = 1e-6
_LEAST_HEADROOM_PU = 0.01


def screen_outages(
    network: Network, now: Flows, allowed_mva: FloatArray, headroom_pu: FloatArray, count: int
) -> IntArray:
    """Rows of those that would overload most, and of those that would strain voltages most.

    `headroom_pu` is how far each bus's voltage may fall.
    """
    branches, size = network.branches, len(network.buses)
    closed = np.flatnonzero(now.closed)
    susceptance = np.abs(branches.series_pu[closed])
    entries = np.arange(len(closed)).repeat(2), branches.ends[closed].ravel()
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(closed)), entries), (len(closed), size))
    grounding = np.zeros(size)
    grounding[np.unique(islands(network, now.closed), return_index=True)[1]] = 1
    carried = sparse.diags_array(susceptance) @ incidence
    solve = splu((incidence.T @ carried + sparse.diags_array(grounding)).tocsc()).solve
    power, allowed = now.from_mva[closed], allowed_mva[closed]
    already = np.maximum(np.abs(power) / allowed, 1)
    overload, strain = np.full((2, len(closed)), -np.inf)
    for start in range(0, len(closed), _AT_ONCE):
        rows = np.arange(start, min(start + _AT_ONCE, len(closed)))
        own = rows, np.arange(len(rows))
        shares = carried @ solve(incidence[rows].T.toarray())
        around = 1 - shares[own]
        meshed, around = around > _ONLY_WAY, np.maximum(around, _ONLY_WAY)
        after = np.abs(power[:, None] + shares * (power[rows] / around))
        after[own] = 0
        added = np.maximum(after / allowed[:, None] - already[:, None], 0).sum(axis=0)
        overload[rows[meshed]] = added[meshed]
        # The voltage that opens across the branch: its flow times the impedance of the way around.
        strain[rows[meshed]] = (np.abs(power[rows]) / susceptance[rows] / around)[meshed]
    strain /= np.maximum(headroom_pu[branches.ends[closed]].min(axis=1), 0) + _LEAST_HEADROOM_PU
    overloading = np.argsort(-overload)[: min(count // 2, np.count_nonzero(overload > 0))]
    straining = np.argsort(-strain)[: np.count_nonzero(strain >= 0)]
    chosen = list(dict.fromkeys([*overloading.tolist(), *straining.tolist()]))[:count]
    return closed[chosen]
