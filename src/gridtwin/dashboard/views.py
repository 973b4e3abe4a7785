"""What the page is sent. Buses, branches, PMUs and channels go by their rows."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridtwin.analytics.flows import Flows, flows
from gridtwin.analytics.limits import Limits
from gridtwin.arrays import FloatArray, IntArray
from gridtwin.dashboard.layout import bus_positions, usual_spacing
from gridtwin.dashboard.moments import TRUTH, Moment, sigmas
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Status

View = dict[str, Any]


def packed(values: ArrayLike) -> str:
    """Base64 of single floats: a hundred times cheaper to write than their digits."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def flow_arrays(found: Flows) -> View:
    sent = found.from_mva
    return {
        "flow_mw": packed(sent.real),
        "flow_mvar": packed(sent.imag),
        "loading": packed(found.loading),
    }


def grid_view(fleet: Fleet, reference: int, limits: Limits) -> View:
    """All that does not change."""
    network, buses, branches = fleet.network, fleet.network.buses, fleet.network.branches
    positions = bus_positions(network)
    x, y = positions.round(5).T
    generators = network.generators
    return {
        "name": network.name,
        "rate_hz": fleet.rate_hz,
        "base_mva": network.base_mva,
        "reference": reference,
        "spacing": usual_spacing(positions),
        "to_scale": buses.position is not None,
        "buses": {
            "number": buses.number,
            "name": buses.name,
            "base_kv": buses.base_kv,
            "min_vm_pu": limits.min_vm_pu,
            "max_vm_pu": limits.max_vm_pu,
            "x": x,
            "y": y,
            "loaded": buses.load_pu != 0,
            "generating": np.isin(np.arange(len(buses)), generators.bus[generators.in_service]),
        },
        "branches": {
            "from": branches.from_bus,
            "to": branches.to_bus,
            "circuit": network.circuit,
            "transformer": network.is_transformer,
            "in_service": branches.in_service,
            "rating_mva": limits.rating_mva,
        },
        "pmus": {"name": fleet.pmus.name, "bus": fleet.pmus.bus},
        "channels": {"bus": fleet.channels.bus, "branch": fleet.channels.branch},
    }


def moment_view(fleet: Fleet, moment: Moment, opened: IntArray, rating_mva: FloatArray) -> View:
    """`opened` are the branches that breakers or events say are open."""
    network, estimate = fleet.best_network, moment.estimate
    main, snapshot, check = estimate.main, estimate.snapshot, estimate.check
    name, truth = next(iter(estimate.states)), moment.voltage_pu.get(TRUTH)
    known = np.isfinite(main.voltage_pu).argmax()
    return {
        "time_ms": moment.time_ns / 1e6,
        "estimators": list(estimate.states),
        "arrays": {
            "vm_pu": packed(np.abs(main.voltage_pu)),
            "va_deg": packed(moment.angle_deg[name]),
            "sigma_pu": None if main.sigma_pu is None else packed(main.sigma_pu),
            "error_pu": None if truth is None else packed(np.abs(main.voltage_pu - truth)),
            "status": packed(main.status),
            **flow_arrays(flows(network, main.voltage_pu, opened, rating_mva)),
        },
        "reference_deg": np.angle(main.voltage_pu[known], deg=True) - moment.angle_deg[name][known],
        "frequency_hz": snapshot.frequency_hz,
        "missing": snapshot.missing_pmus,
        "distrusted": main.distrusted,
        "disputed": estimate.disputed,
        "open": snapshot.open_branches,
        "suspect": main.suspect_branches,
        "check": {
            "verdict": check.verdict.name.lower(),
            "chi_square": check.chi_square,
            "threshold": check.threshold,
            "degrees_of_freedom": check.degrees_of_freedom,
            "distance_pu": check.distance_pu,
        },
        "error_pu": moment.error_pu,
    }


def bus_view(fleet: Fleet, moment: Moment, bus: int, opened: IntArray, reference: int) -> View:
    """A bus's voltage, the power into each branch and any injection, estimated and measured."""
    network, branches = fleet.best_network, fleet.best_network.branches
    main, phasors = moment.estimate.main, moment.estimate.snapshot.phasors
    phasors = phasors if fleet.correction is None else phasors * fleet.correction
    here = np.flatnonzero(fleet.channels.bus == bus)
    channels = dict(zip(fleet.channels.branch[here].tolist(), here.tolist(), strict=True))

    def reading(branch: int) -> tuple[complex, str | None]:
        """What a PMU here reads on a branch or of another kind, and what is said of it."""
        if branch not in channels:
            return complex(math.nan, math.nan), None
        channel = channels[branch]
        remarks = (("distrusted", main.distrusted), ("critical", main.critical))
        return phasors[channel], next((word for word, rows in remarks if channel in rows), None)

    voltage, (measured, remark) = main.voltage_pu[bus], reading(ChannelKind.VOLTAGE)
    angle_deg = next(iter(moment.angle_deg.values()))[bus]
    view: View = {
        "row": bus,
        "status": Status(main.status[bus]).name.lower(),
        "states": {
            name: {"vm_pu": abs(voltages[bus]), "va_deg": moment.angle_deg[name][bus]}
            for name, voltages in moment.voltage_pu.items()
        },
        "measured": {
            "vm_pu": abs(measured),
            "va_deg": angle_deg + np.angle(measured * voltage.conjugate(), deg=True),
            "remark": remark,
        },
        "branches": [],
    }
    if main.sigma_pu is not None:
        both_pu = main.sigma_pu[bus], main.sigma_pu[reference]
        view |= sigmas(abs(voltage), *both_pu, bus == reference)
    believed = measured if np.isfinite(measured) and remark != "distrusted" else voltage

    def powers(current: complex, branch: int) -> View:
        read, remark = reading(branch)
        mva = np.array([voltage * np.conj(current), believed * np.conj(read)]) * network.base_mva
        return {"mw": mva.real, "mvar": mva.imag, "remark": remark}

    closed = network.closed(opened)
    for row in np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus)).tolist():
        ends = [branches.from_bus[row], branches.to_bus[row]]
        end = int(ends[0] != bus)
        current = branches.two_port[row, end] @ main.voltage_pu[ends] if closed[row] else 0j
        view["branches"].append(
            {
                "row": row,
                "to": ends[1 - end],
                "open": not closed[row],
                "inferred": bool((main.status[ends] != Status.OBSERVED).any()),
                **powers(current, row),
            }
        )
    if ChannelKind.INJECTION in channels:
        current = fleet.measure(main.voltage_pu, opened)[channels[ChannelKind.INJECTION]]
        view["injection"] = powers(current, ChannelKind.INJECTION)
    return view


def pmus_view(counts: Mapping[str, IntArray], delay_ms: FloatArray) -> View:
    due = counts["used"] + counts["missing"]
    return {
        "complete": counts["used"] / np.where(due > 0, due, np.nan),
        "delay_ms": delay_ms,
        **{name: counts[name] for name in ("late", "duplicate", "rejected", "distrusted")},
    }
