"""pandapower's Gauss-Newton estimator, fed the voltages and the powers that the phasors imply."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.estimation import estimate

from gridtwin.arrays import ComplexArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import Snapshot

BASE_KV = 100.0


class PandapowerPeer:
    """Every branch becomes a line with the pi section that it is equivalent to.

    A tap makes the section's shunts unequal. They are taken out of the measured currents, so the
    lines need none. A phase shifter has no such section, and is refused.
    """

    def __init__(self, fleet: Fleet) -> None:
        network, channels = fleet.network, fleet.channels
        branches = network.branches
        if np.any(branches.ratio.imag) or fleet.is_voltage.sum() != len(network.buses):
            raise InputError("pandapower is compared with a PMU at every bus and no phase shifter.")
        self._fleet, self._slack = fleet, int(np.argmax(network.buses.kind == 3))
        self._net = net = pp.create_empty_network(sn_mva=network.base_mva)
        pp.create_buses(net, len(network.buses), BASE_KV)
        pp.create_ext_grid(net, self._slack)
        impedance = -(BASE_KV**2) / network.base_mva / branches.two_port[:, 0, 1]
        sizes = (1.0, impedance.real, impedance.imag, 0.0, 1.0)
        pp.create_lines_from_parameters(
            net, branches.from_bus, branches.to_bus, *sizes, in_service=branches.in_service
        )
        buses, branch = channels.bus[fleet.is_voltage], channels.branch[fleet.on_branch]
        at_from_end = branches.from_bus[branch] == channels.bus[fleet.on_branch]
        side = np.where(at_from_end, "from", "to")
        at_buses, on_lines = ("bus", buses, None), ("line", branch, side)
        kinds = [("v", *at_buses), ("va", *at_buses), ("p", *on_lines), ("q", *on_lines)]
        names = ("measurement_type", "element_type", "element", "side")
        tables = [pd.DataFrame(dict(zip(names, kind, strict=True))) for kind in kinds]
        net.measurement = pd.concat(tables, ignore_index=True).assign(name=None)

    def __call__(self, snapshot: Snapshot) -> ComplexArray:
        fleet, net = self._fleet, self._net
        channels, currents, base_mva = fleet.channels, fleet.on_branch, fleet.network.base_mva
        measured = snapshot.phasors[fleet.is_voltage]
        voltage = np.empty_like(measured)
        voltage[channels.bus[fleet.is_voltage]] = measured
        # pandapower holds the slack at angle zero.
        turn = voltage[self._slack] / abs(voltage[self._slack])
        near = voltage[channels.bus[currents]]
        shunt = fleet.coefficients[currents].sum(axis=1)
        power = near * (snapshot.phasors[currents] - shunt * near).conj() * base_mva
        sigma = channels.sigma_magnitude_pu
        spread = sigma[currents] * np.hypot(
            base_mva * np.hypot(1, np.abs(shunt)), 2 * np.abs(power)
        )
        angles = np.degrees([np.angle(measured / turn), channels.sigma_angle_rad[~currents]])
        net.measurement["value"] = np.r_[np.abs(measured), angles[0], power.real, power.imag]
        net.measurement["std_dev"] = np.r_[sigma[~currents], angles[1], spread, spread]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            estimate(net, init="flat", zero_injection=None)
        result = net.res_bus_est
        answer: ComplexArray = (result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy()
        return answer * complex(turn)
