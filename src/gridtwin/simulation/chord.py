"""Following a steady state that moves slowly, with one factorised Jacobian for many moves."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtwin.arrays import BoolArray, ComplexArray, IntArray

TOLERANCE_PU = 1e-10
_LEAST_GAIN = 1.5
"""A step that shrinks the mismatch by less shows that the Jacobian is out of date."""


class Chord:
    """The arguments are those of `solve_power_flow`, but `voltage_pu` is a solution."""

    def __init__(
        self,
        admittance: "sparse.csr_matrix[np.complex128]",
        voltage_pu: ComplexArray,
        slacks: IntArray,
        held: BoolArray,
        live: BoolArray,
    ) -> None:
        self._admittance = admittance
        self._turning = turning = np.setdiff1d(np.flatnonzero(live), slacks)
        self._floating = floating = np.flatnonzero(live & ~held)
        # Of the powers, by the logarithm of each voltage and by that of its conjugate.
        voltage = sparse.diags(voltage_pu)
        own = sparse.diags(self._powers(voltage_pu))
        others = voltage @ (admittance @ voltage).conj()
        by_angle = sparse.csr_matrix(1j * (own - others))[:, turning]
        by_size = sparse.csr_matrix(own + others)[:, floating]
        both = sparse.csr_matrix(sparse.hstack([by_angle, by_size]))
        jacobian = sparse.vstack([both[turning].real, both[floating].imag])
        self._factors = splu(sparse.csc_matrix(jacobian))

    def solve(self, power_pu: ComplexArray, start_pu: ComplexArray) -> ComplexArray | None:
        """None if the state has moved too far."""
        turning, floating = self._turning, self._floating
        voltage, before = start_pu.copy(), np.inf
        while True:
            lacking = power_pu - self._powers(voltage)
            mismatch = np.concatenate([lacking.real[turning], lacking.imag[floating]])
            if (worst := np.abs(mismatch).max(initial=0)) < TOLERANCE_PU:
                return voltage
            if not worst < before / _LEAST_GAIN:
                return None
            step, before = self._factors.solve(mismatch), worst
            voltage[turning] *= np.exp(1j * step[: len(turning)])
            voltage[floating] *= 1 + step[len(turning) :]

    def _powers(self, voltage_pu: ComplexArray) -> ComplexArray:
        return np.asarray(voltage_pu * (self._admittance @ voltage_pu).conj())
