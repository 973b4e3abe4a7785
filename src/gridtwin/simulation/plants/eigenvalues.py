"""The modes of machines on their network, by linearising: what a ringdown should show."""

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.simulation.plants.machines import Machines
from gridtwin.simulation.plants.trapezoid import Terminals

_NUDGE = 1e-6


def eigenvalues(machines: Machines, state: FloatArray, terminals: Terminals) -> ComplexArray:
    """In 1/s. The machines' Jacobian is their own, and the network's is taken by differences."""

    def connected(values: FloatArray) -> FloatArray:
        values = values.copy()
        machines.connect(values, terminals(machines.internal_pu(values)))
        return values

    state = connected(state)
    _, held = machines.evaluate(0.0, state, 0)
    jacobian = machines.jacobian().toarray()
    nudged = np.array([connected(state + nudge) for nudge in _NUDGE * np.eye(len(state))])
    # Only the ports' rows differ from zero: each says that a port is where the network puts it.
    network = (nudged - state).T / _NUDGE - np.eye(len(state))
    jacobian[held] = network[held]
    at_a_limit = held[np.abs(network[held]).max(axis=1) < 0.5]
    jacobian[at_a_limit, at_a_limit] = -1
    moving = machines.time_constant != 0
    moving[held] = False
    x, y = np.flatnonzero(moving), np.flatnonzero(~moving)
    follows = np.linalg.solve(jacobian[np.ix_(y, y)], jacobian[np.ix_(y, x)])
    reduced = jacobian[np.ix_(x, x)] - jacobian[np.ix_(x, y)] @ follows
    return np.linalg.eigvals(reduced / machines.time_constant[x, None]).astype(np.complex128)
