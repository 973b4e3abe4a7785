"""power-grid-model's iterative linear estimator, fed the same grid and phasors as gridtwin's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import power_grid_model as pgm

from gridtwin.arrays import ComplexArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Snapshot

BASE_V = 100e3
"""Every node gets this rated voltage, so that ratios stay as they are in per unit."""


class PowerGridModelPeer:
    """The model is built once. Each snapshot only updates the sensors."""

    def __init__(self, fleet: Fleet) -> None:
        network, channels = fleet.network, fleet.channels
        buses, branches = network.buses, network.branches
        if not np.allclose(branches.shunt_from_pu, branches.shunt_to_pu):
            raise InputError("power-grid-model takes only branches with equal shunts at both ends.")
        self._fleet, self._next_id = fleet, 0
        base_ohm = BASE_V**2 / (network.base_mva * 1e6)
        self._base_a = BASE_V / base_ohm / np.sqrt(3)
        self._input: dict[str, Any] = {}
        nodes = self._add("node", len(buses), u_rated=BASE_V)
        impedance, charging = base_ohm / branches.series_pu, 2 * branches.shunt_from_pu / base_ohm
        lines = self._add(
            "generic_branch",
            len(branches),
            from_node=branches.from_bus,
            to_node=branches.to_bus,
            from_status=branches.in_service,
            to_status=branches.in_service,
            r1=impedance.real,
            x1=impedance.imag,
            g1=charging.real,
            b1=charging.imag,
            k=np.abs(branches.ratio),
            theta=np.angle(branches.ratio),
            sn=network.base_mva * 1e6,
        )
        # A node without an appliance would be held to zero injection, which `wls` does not do.
        self._add("sym_load", len(buses), node=nodes, status=1, type=0)
        self._add("source", 1, node=np.argmax(buses.kind == 3), status=1, u_ref=1.0)
        self._voltages, self._currents = fleet.is_voltage, fleet.on_branch
        self._add(
            "sym_voltage_sensor",
            self._voltages.sum(),
            measured_object=channels.bus[self._voltages],
            u_sigma=channels.sigma_magnitude_pu[self._voltages] * BASE_V,
        )
        branch = channels.branch[self._currents]
        self._add(
            "sym_current_sensor",
            len(branch),
            measured_object=lines[branch],
            measured_terminal_type=branches.from_bus[branch] != channels.bus[self._currents],
            angle_measurement_type=pgm.AngleMeasurementType.global_angle,
            i_sigma=channels.sigma_magnitude_pu[self._currents] * self._base_a,
            i_angle_sigma=channels.sigma_angle_rad[self._currents],
        )
        self._model = pgm.PowerGridModel(self._input)
        self._updates: dict[int, dict[str, Any]] = {}

    def __call__(self, snapshots: Sequence[Snapshot]) -> ComplexArray:
        """Several snapshots go through its own batch calculation."""
        update, phasors = self._update(len(snapshots)), np.array([s.phasors for s in snapshots])
        voltages, currents = update.values()
        voltages["u_measured"] = np.abs(phasors[:, self._voltages]) * BASE_V
        voltages["u_angle_measured"] = np.angle(phasors[:, self._voltages])
        currents["i_measured"] = np.abs(phasors[:, self._currents]) * self._base_a
        currents["i_angle_measured"] = np.angle(phasors[:, self._currents])
        if len(snapshots) == 1:
            self._model.update(update_data={kind: rows[0] for kind, rows in update.items()})
        nodes = self._model.calculate_state_estimation(
            calculation_method=pgm.CalculationMethod.iterative_linear,
            update_data=update if len(snapshots) > 1 else None,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        voltage: ComplexArray = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        return voltage.reshape(len(snapshots), -1)

    def _update(self, batch: int) -> dict[str, Any]:
        if batch not in self._updates:
            update = self._updates[batch] = {}
            for kind in ("sym_voltage_sensor", "sym_current_sensor"):
                update[kind] = pgm.initialize_array("update", kind, (batch, len(self._input[kind])))
                update[kind]["id"] = self._input[kind]["id"]
        return self._updates[batch]

    def _add(self, kind: str, count: int, **columns: Any) -> Any:
        table = self._input[kind] = pgm.initialize_array("input", kind, int(count))
        table["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table["id"]
