"""pandapower's Newton solver of the power flow, on gridtwin's own admittance matrix."""

import warnings

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, IntArray

PLAUSIBLE_VOLTAGE_PU = (0.5, 1.6)
"""Newton's method can converge on a collapsed state, which no grid could hold."""
_OPTIONS = {
    "algorithm": "nr",
    "tolerance_mva": 1e-9,  # In per unit, whatever its name says.
    "max_iteration": 15,
    "numba": False,
    "voltage_depend_loads": False,
    "distributed_slack": False,
    "v_debug": False,
    "use_umfpack": False,
    "permc_spec": None,
}
_UNUSED_TABLES = ("bus_dc", "gen", "branch", "branch_dc", "tcsc", "svc", "ssc", "vsc", "source_dc")
_TABLE_WIDTH = 64


def solve_power_flow(
    admittance: "sparse.csr_matrix[np.complex128]",
    power_pu: ComplexArray,
    start_pu: ComplexArray,
    slacks: IntArray,
    held: BoolArray,
    live: BoolArray,
) -> ComplexArray | None:
    """Every bus's voltage, or None if there is no solution. `held` buses keep their magnitude."""
    # It takes seconds to import, and the page loads this module without solving anything.
    from pandapower.pypower.newtonpf import newtonpf

    case: dict[str, object] = {name: np.zeros((0, _TABLE_WIDTH)) for name in _UNUSED_TABLES}
    case |= {"baseMVA": 1.0, "bus": np.zeros((len(held), _TABLE_WIDTH)), "internal": {}}
    roles = (
        slacks,
        np.setdiff1d(np.flatnonzero(held & live), slacks),
        np.flatnonzero(~held & live),
    )
    with warnings.catch_warnings():
        # Divergence overflows and meets singular matrices. It is reported by the result.
        warnings.simplefilter("ignore")
        voltage, converged, *_ = newtonpf(admittance, power_pu, start_pu, *roles, case, _OPTIONS)
    magnitude = np.abs(voltage[live])
    low, high = PLAUSIBLE_VOLTAGE_PU
    if not (converged and low < magnitude.min() and magnitude.max() < high):
        return None
    return np.where(live, voltage, 0j)
