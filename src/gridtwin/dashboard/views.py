"""What the page is sent. Buses, branches, PMUs and channels go by their rows."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridtwin.analytics.journal import Entry
from gridtwin.arrays import IntArray
from gridtwin.dashboard.layout import bus_positions, usual_spacing
from gridtwin.dashboard.moments import TRUTH, Moment
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Status

View = dict[str, Any]
_EVENTS_SHOWN = 80


def _packed(values: ArrayLike) -> str:
    """Base64 of single floats: a hundred times cheaper to write than their digits."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def grid_view(fleet: Fleet, reference: int) -> View:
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
        },
        "pmus": {"name": fleet.pmus.name, "bus": fleet.pmus.bus},
        "channels": {"bus": fleet.channels.bus, "branch": fleet.channels.branch},
    }


def moment_view(fleet: Fleet, moment: Moment) -> View:
    network, estimate = fleet.network, moment.estimate
    main, snapshot, check = estimate.main, estimate.snapshot, estimate.check
    name, truth = next(iter(estimate.states)), moment.voltage_pu.get(TRUTH)
    currents = network.branch_currents(main.voltage_pu, _not_conducting(moment))
    flow_pu = main.voltage_pu[network.branches.from_bus] * currents[:, 0].conj()
    return {
        "time_ms": moment.time_ns / 1e6,
        "estimators": list(estimate.states),
        "arrays": {
            "vm_pu": _packed(np.abs(main.voltage_pu)),
            "va_deg": _packed(moment.angle_deg[name]),
            "sigma_pu": None if main.sigma_pu is None else _packed(main.sigma_pu),
            "error_pu": None if truth is None else _packed(np.abs(main.voltage_pu - truth)),
            "status": _packed(main.status),
            "flow_mw": _packed(flow_pu.real * network.base_mva),
        },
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


def bus_view(fleet: Fleet, moment: Moment, bus: int) -> View:
    """A bus's voltage, the power into each branch and any injection, estimated and measured."""
    network, branches = fleet.network, fleet.network.branches
    main, phasors = moment.estimate.main, moment.estimate.snapshot.phasors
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
    believed = measured if np.isfinite(measured) and remark != "distrusted" else voltage

    def powers(current: complex, branch: int) -> View:
        read, remark = reading(branch)
        mva = np.array([voltage * np.conj(current), believed * np.conj(read)]) * network.base_mva
        return {"mw": mva.real, "mvar": mva.imag, "remark": remark}

    closed = network.closed(_not_conducting(moment))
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
        current = fleet.measure(main.voltage_pu, _not_conducting(moment))[
            channels[ChannelKind.INJECTION]
        ]
        view["injection"] = powers(current, ChannelKind.INJECTION)
    return view


def events_view(entries: Sequence[Entry], now_ns: int) -> View:
    holding = [entry for entry in entries if entry.end_ns is None]
    return {
        "events": [
            {
                "kind": entry.kind,
                "text": entry.words(now_ns),
                "time_ms": entry.start_ns / 1e6,
                "end_ms": entry.end_ns and entry.end_ns / 1e6,
                "bus": entry.bus,
            }
            for entry in entries[:_EVENTS_SHOWN]
        ],
        "lasting": {
            kind: [row for entry in holding if entry.kind == kind for row in entry.rows]
            for kind in ("silent", "distrusted")
        }
        | {kind: any(entry.kind == kind for entry in holding) for kind in ("check", "blind")},
    }


def _not_conducting(moment: Moment) -> IntArray:
    estimate = moment.estimate
    return np.concatenate([estimate.snapshot.open_branches, estimate.main.suspect_branches])
