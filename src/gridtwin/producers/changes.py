"""What is done to a simulated run, in words and as events."""

from typing import Any

from gridtwin.fleet.places import Place
from gridtwin.phasors.events import GridEvent, event_id
from gridtwin.transport.control import EventTable

OPERATOR, SIMULATOR = "operator", "simulator"
SOURCE_KINDS = (OPERATOR, SIMULATOR)
"""The kinds of event that a source publishes itself. No detector is told of them."""


def operator_event(change: EventTable, time_ns: int, number: int) -> GridEvent:
    """`number` tells apart the changes of one slot."""
    keys: dict[str, Any] = dict(change)
    bus, to_bus = keys.get("bus"), keys.get("to_bus")
    line = {"to_bus": to_bus, "circuit": keys.get("circuit", 1)} if type(to_bus) is int else {}
    name = event_id(OPERATOR, time_ns, number)
    return GridEvent(
        name, OPERATOR, "info", time_ns, time_ns, f"Operator: {in_words(change)}", bus, **line
    )


def simulator_event(text: str, start_ns: int, end_ns: int | None) -> GridEvent:
    name = event_id(SIMULATOR, start_ns, "frozen" if end_ns is None else "lost")
    return GridEvent(name, SIMULATOR, "warning", start_ns, end_ns, f"Simulator: {text:.300}")


def in_words(event: EventTable) -> str:
    """An event that a simulator has applied."""
    keys: dict[str, Any] = dict(event)
    bus, to_bus = keys.get("bus"), keys.get("to_bus")
    circuit = "" if keys.get("circuit", 1) == 1 else f" #{keys['circuit']}"
    pmu = "every PMU" if bus is None else f"PMU at bus {bus}"
    line = "every line" if bus is None else f"line {bus}–{to_bus}{circuit}"
    phasor = Place(str(bus), "" if to_bus is None else str(to_bus), keys.get("circuit", 1)).label
    load = "all loads" if bus is None else f"load at bus {bus}"
    match keys:
        case {"kind": "silence"}:
            return f"{pmu} silenced"
        case {"kind": "restore", "fault": "outlier"}:
            return f"outlier on {phasor} ended"
        case {"kind": "restore", "fault": str(fault)}:
            return f"{fault.replace('_', ' ')} of {pmu} ended"
        case {"kind": "restore"}:
            return f"{pmu} restored"
        case {"kind": "outlier"}:
            return f"outlier on {phasor}"
        case {"kind": "clock_offset", "offset_ms": float(offset_ms)}:
            return f"clock of {pmu} off by {offset_ms:g} ms"
        case {"kind": "ratio_error", "ratio": float(ratio)}:
            return f"{pmu} reads ×{ratio:g}"
        case {"kind": "freeze"}:
            return f"{pmu} frozen"
        case {"kind": "false_data"}:
            return f"false data about bus {bus}"
        case {"kind": "trip_line"}:
            return f"{line} tripped"
        case {"kind": "reclose_line"}:
            return f"{line} reclosed"
        case {"kind": "load_step", "factor": float(factor)}:
            return f"{load} ×{factor:g}"
        case {"kind": "trip_generator"}:
            return f"generators at bus {bus} tripped"
        case {"kind": "noise", "scale": float(scale)}:
            return f"noise ×{scale:g}"
        case {"kind": "short_circuit"}:
            return f"short circuit at bus {bus}" if to_bus is None else f"short circuit on {line}"
        case {"kind": "forced_oscillation", "amplitude": 0}:
            return f"oscillation at bus {bus} ended"
        case {"kind": "forced_oscillation", "frequency_hz": float(frequency_hz)}:
            return f"generators at bus {bus} oscillate at {frequency_hz:g} Hz"
        case {"kind": "split", "buses": [*buses]}:
            others = f" and {len(buses) - 1} more" if len(buses) > 1 else ""
            return f"bus {bus if bus in buses else buses[0]}{others} split off"
        case {"kind": "rejoin"}:
            return "islands rejoined"
    return str(keys.get("kind"))
