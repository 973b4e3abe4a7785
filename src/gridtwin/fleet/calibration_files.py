"""A calibration as a TOML file, in the case's own units, which people may read and edit."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError, blaming
from gridtwin.fleet.calibration import BRANCH_PARAMETERS, Calibration, declared_parameters
from gridtwin.fleet.fleet import Fleet
from gridtwin.textio.documents import Positive, Section, read_toml, to_toml, validate

_MAX_BYTES = 64 << 20
_DIGITS = 8
_HEADING = """\
# A calibration made by gridtwin. Apply it with --calibration. You may edit any value.
# r, x and b are in per unit. The tap and a channel's ratio are factors.
"""

_Sigma = Annotated[float, Field(ge=0)]


class _Branch(Section):
    bus: int
    to_bus: int
    circuit: int = 1
    r: float | None = None
    r_sigma: _Sigma = 0.0
    x: float | None = None
    x_sigma: _Sigma = 0.0
    b: float | None = None
    b_sigma: _Sigma = 0.0
    tap: Positive | None = None
    tap_sigma: _Sigma = 0.0


class _Channel(Section):
    """Its numbers stand in the order of `_channel_table`."""

    pmu: str
    channel: str
    ratio: Positive = 1.0
    ratio_sigma: _Sigma = 0.0
    phase_deg: float = 0.0
    phase_sigma_deg: _Sigma = 0.0
    typical_pu: _Sigma = 1.0
    noise_along_pu: Positive | None = None
    noise_across_pu: Positive | None = None
    leeway_along_pu: _Sigma = 0.0
    leeway_across_pu: _Sigma = 0.0


_CHANNEL_NUMBERS = tuple(_Channel.model_fields)[2:]


class _Bus(Section):
    bus: int
    sigma_pu: _Sigma = 0.0
    injection_sigma_pu: _Sigma = 0.0


class _Document(Section):
    version: Literal[1]
    kind: Literal["calibration"]
    grid: str
    grid_fingerprint: str
    branch: tuple[_Branch, ...] = ()
    channel: tuple[_Channel, ...]
    bus: tuple[_Bus, ...] = ()


def calibration_text(fleet: Fleet, calibration: Calibration) -> str:
    network, declared = fleet.network, declared_parameters(fleet.network)
    values, sigmas = declared * (1 + calibration.branch), abs(declared) * calibration.branch_sigma
    ends = network.buses.number[network.branches.ends].tolist()
    branches: list[dict[str, Any]] = []
    for row, (bus, to_bus) in enumerate(ends):
        branches.append({"bus": bus, "to_bus": to_bus, "circuit": int(network.circuit[row])})
        for column in np.flatnonzero(sigmas[row] + abs(calibration.branch[row])):
            name = BRANCH_PARAMETERS[column]
            branches[-1][name] = _exact(values[row, column])
            branches[-1][f"{name}_sigma"] = _rough(sigmas[row, column])
    channels = [
        {"pmu": pmu, "channel": label}
        | {
            name: _exact(number) if name in ("ratio", "phase_deg") else _rough(number)
            for name, number in zip(_CHANNEL_NUMBERS, numbers, strict=True)
            if math.isfinite(number)
        }
        for (pmu, label), numbers in zip(
            _channel_names(fleet), _channel_table(calibration), strict=True
        )
    ]
    columns = (network.buses.number, calibration.bus_sigma_pu, calibration.injection_sigma_pu)
    buses = [
        {"bus": int(bus), "sigma_pu": _rough(sigma), "injection_sigma_pu": _rough(injection)}
        for bus, sigma, injection in zip(*columns, strict=True)
    ]
    header = {"version": 1, "kind": "calibration", "grid": network.name}
    header["grid_fingerprint"] = network.fingerprint
    return _HEADING + to_toml(header | {"branch": branches, "channel": channels, "bus": buses})


def read_calibration(path: Path, fleet: Fleet) -> Calibration:
    """A branch, a parameter or a bus that the file leaves out stays as the case has it."""
    document, network = validate(_Document, read_toml(path, _MAX_BYTES), path), fleet.network
    if document.grid_fingerprint != network.fingerprint:
        other = "a case with other buses or branches" * (document.grid == network.name)
        raise InputError(
            f"{path} calibrates grid {document.grid}, and this is {other or network.name}. "
            "Name the case that it was made from, or calibrate this one."
        )
    declared = declared_parameters(network)
    branch, bus = np.zeros((2, *declared.shape)), np.zeros((2, len(network.buses)))
    with blaming(path):
        channels = _in_order(document.channel, fleet)
        for one in document.branch:
            row = network.branch_row(one.bus, one.to_bus, one.circuit)
            for column, name in enumerate(BRANCH_PARAMETERS):
                if (value := getattr(one, name)) is not None:
                    given = value, getattr(one, f"{name}_sigma")
                    what = f"{name} of branch {network.branch_label(row)}"
                    branch[:, row, column] = _as_share(given, declared[row, column], what)
        for entry in document.bus:
            bus[:, network.bus_row(entry.bus)] = entry.sigma_pu, entry.injection_sigma_pu
    table = np.array([[getattr(one, name) for name in _CHANNEL_NUMBERS] for one in channels], float)
    table[:, 0], table[:, 2:4] = table[:, 0] - 1, np.radians(table[:, 2:4])
    return Calibration(
        branch=branch[0],
        branch_sigma=branch[1],
        channel=table[:, [0, 2]],
        channel_sigma=table[:, [1, 3]],
        typical_pu=table[:, 4],
        noise_pu=table[:, 5:7],
        leeway_pu=table[:, 7:],
        bus_sigma_pu=bus[0],
        injection_sigma_pu=bus[1],
    )


def _as_share(given: tuple[float, float], declared: float, what: str) -> tuple[float, float]:
    value, sigma = given
    if declared == 0 == value:
        return 0.0, 0.0
    if declared == 0 or (value == 0 and what.startswith("x")):
        raise InputError(
            f"The {what} is {value:g} here and {declared:g} in the case. A calibration only "
            "scales the case's values: make this change in the case."
        )
    return value / declared - 1, sigma / abs(declared)


def _channel_names(fleet: Fleet) -> list[tuple[str, str]]:
    pmus = (fleet.pmus.name[pmu] for pmu in fleet.channels.pmu)
    return [(pmu, fleet.channel_label(row)) for row, pmu in enumerate(pmus)]


def _in_order(entries: tuple[_Channel, ...], fleet: Fleet) -> list[_Channel]:
    """By PMU and place, so that a fleet's rate and the order of its rows may change."""
    left: dict[tuple[str, str], list[_Channel]] = {}
    for entry in entries:
        left.setdefault((entry.pmu, entry.channel), []).append(entry)
    found = []
    for pmu, label in _channel_names(fleet):
        if not left.get((pmu, label)):
            raise InputError(
                f"It calibrates another fleet, which lacks the {label} of {pmu}. "
                "Name the fleet that it was made for, or calibrate this one."
            )
        found.append(left[pmu, label].pop(0))
    for extra in (entry for rest in left.values() for entry in rest):
        raise InputError(
            f"It calibrates another fleet, which also has the {extra.channel} of {extra.pmu}. "
            "Name the fleet that it was made for, or remove that entry."
        )
    return found


def _channel_table(calibration: Calibration) -> FloatArray:
    (ratio, phase), (ratio_sigma, phase_sigma) = calibration.channel.T, calibration.channel_sigma.T
    gains = 1 + ratio, ratio_sigma, np.degrees(phase), np.degrees(phase_sigma)
    return np.column_stack(
        [*gains, calibration.typical_pu, calibration.noise_pu, calibration.leeway_pu]
    )


def _exact(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _rough(value: float) -> float:
    return float(f"{value:.3g}")
