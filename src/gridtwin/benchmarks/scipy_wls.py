"""The paper's WLS as one would write it with SciPy: build the matrices, and call spsolve."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gridtwin.arrays import ComplexArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.classical.wls import MAGNITUDE_FLOOR_PU
from gridtwin.phasors.frames import Snapshot


class ScipyPeer:
    """The Jacobian is built once. Every phasor must be present, and every bus observed."""

    def __init__(self, fleet: Fleet) -> None:
        self._channels, h = fleet.channels, fleet.model.matrix()
        self._jacobian = sparse.block_array([[h.real, -h.imag], [h.imag, h.real]], format="csr")

    def __call__(self, snapshot: Snapshot) -> ComplexArray:
        phasors, channels = snapshot.phasors, self._channels
        cos, sin = np.cos(np.angle(phasors)), np.sin(np.angle(phasors))
        along = channels.sigma_magnitude_pu**-2
        across = (channels.sigma_angle_rad * np.maximum(np.abs(phasors), MAGNITUDE_FLOOR_PU)) ** -2
        diagonal = np.r_[along * cos**2 + across * sin**2, along * sin**2 + across * cos**2]
        cross = (along - across) * sin * cos
        precision = sparse.diags_array([cross, diagonal, cross], offsets=[-len(cos), 0, len(cos)])
        weighted = self._jacobian.T @ precision
        gain, target = weighted @ self._jacobian, weighted @ np.r_[phasors.real, phasors.imag]
        real, imaginary = np.split(spsolve(gain.tocsc(), target, permc_spec="MMD_AT_PLUS_A"), 2)
        voltage: ComplexArray = real + 1j * imaginary
        return voltage
