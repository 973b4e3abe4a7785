"""Learning the errors of a case and of a fleet's instruments from a recording."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from gridtwin.analytics.words import branch_place
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.fleet.calibration import BRANCH_PARAMETERS, corrected, declared_parameters
from gridtwin.fleet.calibration_files import calibration_text
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.cases import load_grid
from gridtwin.grid.matpower_writer import matpower_text
from gridtwin.grid.network import Network
from gridtwin.model.checks.diagnosis import WINDOW, mistakes
from gridtwin.model.learning import findings
from gridtwin.model.learning.fitting import Fitted, Parameter, Suspect, calibrate_points, check_size
from gridtwin.model.learning.points import points_of
from gridtwin.phasors.frames import MISSING, Snapshot
from gridtwin.producers.snapshots import open_snapshots
from gridtwin.textio.progress import progress_bar
from gridtwin.textio.text import writing


@dataclass(frozen=True)
class CalibrationReport:
    """docs/calibration.md has the keys of each entry."""

    operating_points: int
    variation: float
    """By what share a typical current differs from point to point."""
    outliers: int
    branches: list[dict[str, Any]]
    channels: list[dict[str, Any]]
    suspects: list[dict[str, Any]]
    """The worst first."""
    undecidable: list[dict[str, Any]]
    notes: list[str]


def calibrate(
    grid: str | Path | Network,
    data: str | Path | Sequence[str | Path],
    output: str | Path | None = None,
    *,
    fleet: str | Path | None = None,
    rate_hz: int | None = None,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    case_output: str | Path | None = None,
    listen_s: float = 120,
    progress: bool = False,
    time: str | None = None,
) -> CalibrationReport:
    """Calibrate on tables, raw C37.118 files, or `listen_s` of live devices.

    The calibration is written to `output`, and the corrected case as MATPOWER to `case_output`.
    """
    network, sources = load_grid(grid), [data] if isinstance(data, str | Path) else data
    accuracy = accuracy_of(case_tolerance_percent, instrument_tolerance_percent)
    check_size(network)
    _check_outputs({".toml": output, ".m": case_output}, [grid, fleet, *sources])
    doing = "Gathering" * progress
    with open_snapshots(network, fleet, sources, rate_hz, listen_s, time, doing) as snapshots:
        pmus = accuracy.of(snapshots.wiring.fleet)
        sound, notes = _without_mistakes(pmus, iter(snapshots))
        points = points_of(pmus, sound)
    with progress_bar("Fitting", progress) as report:
        fitted = calibrate_points(pmus, points, report)
    if output is not None:
        _write(Path(output), calibration_text(pmus, fitted.calibration))
    if case_output is not None:
        case, remark = corrected(network, fitted.calibration.branch), f"{network.name}, calibrated"
        _write(Path(case_output), matpower_text(case, Path(case_output).stem, remark))
    return CalibrationReport(
        fitted.points,
        fitted.variation,
        fitted.outliers,
        list(_branches(pmus, fitted)),
        list(_channels(pmus, fitted)),
        [_suspect(pmus, one) for one in fitted.suspects],
        list(_undecidable(pmus, fitted)),
        [*notes, *filter(None, [findings.too_little(fitted)])],
    )


def _check_outputs(outputs: dict[str, str | Path | None], inputs: Sequence[object]) -> None:
    given = [Path(one) for one in inputs if isinstance(one, str | Path) and Path(one).is_file()]
    for suffix, name in outputs.items():
        if name is not None and Path(name).suffix.lower() != suffix:
            raise InputError(f"{name} must end in {suffix}, which is what it will hold.")
        if name is not None and Path(name).exists() and any(map(Path(name).samefile, given)):
            raise InputError(f"{name} is an input too, and would be overwritten. Name another.")


def _without_mistakes(
    fleet: Fleet, snapshots: Iterator[Snapshot]
) -> tuple[Iterator[Snapshot], list[str]]:
    """A wrong unit or polarity is for the fleet file to mend, and is no instrument's error."""
    if not (first := list(islice(snapshots, WINDOW))):
        raise GridtwinError("No frame of this fleet came. `gridtwin inspect` shows what is sent.")
    found = mistakes(fleet, first).findings
    wrong = [one for one in found if one.kind in ("mapping", "partial")]
    left_out = np.isin(np.arange(len(fleet.channels)), [one.channel for one in wrong])
    notes = [f"Left out the {fleet.channel_label(one.channel)}: {one.text}." for one in wrong]
    everything = chain(first, snapshots)
    sound = (replace(one, phasors=np.where(left_out, MISSING, one.phasors)) for one in everything)
    return sound, notes


def _write(path: Path, text: str) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")


def _channel_place(fleet: Fleet, row: int) -> dict[str, Any]:
    names = {"pmu": fleet.pmus.name[fleet.channels.pmu[row]], "channel": fleet.channel_label(row)}
    return {**names, **fleet.place(row).cells}


def _value(value: float, sigma: float, declared: float) -> dict[str, float]:
    return {"value": float(value), "sigma": float(sigma), "declared": float(declared)}


def _branches(fleet: Fleet, fitted: Fitted) -> Iterator[dict[str, Any]]:
    found = fitted.calibration
    for row, declared in enumerate(declared_parameters(fleet.network)):
        columns = declared * (1 + found.branch[row]), abs(declared) * found.branch_sigma[row]
        values = dict(zip(BRANCH_PARAMETERS, map(_value, *columns, declared), strict=True))
        yield (
            dict(branch_place(fleet.network, row))
            | values
            | {"decided": not fitted.undecidable_branches[row]}
        )


def _channels(fleet: Fleet, fitted: Fitted) -> Iterator[dict[str, Any]]:
    found = fitted.calibration
    declared = np.sqrt(fleet.noise.at(found.typical_pu)).T
    for row, ((ratio, phase), sigma) in enumerate(
        zip(found.channel, found.channel_sigma, strict=True)
    ):
        noise = np.array([found.noise_pu[row], fitted.noise_sigma_pu[row], declared[row]])
        yield _channel_place(fleet, row) | {
            "ratio": _value(1 + ratio, sigma[0], 1),
            "phase_deg": _value(math.degrees(phase), math.degrees(sigma[1]), 0),
            "noise_magnitude_pu": _value(*noise[:, 0]),
            "noise_angle_deg": _value(*np.degrees(noise[:, 1] / max(found.typical_pu[row], 1e-9))),
            "decided": not fitted.undecidable_channels[row],
        }


def _suspect(fleet: Fleet, suspect: Suspect) -> dict[str, Any]:
    return _parameter(fleet, suspect.parameter) | {
        "text": findings.suspect_words(fleet, suspect),
        "error": suspect.error,
        "sigma": suspect.sigma,
        "or": [_parameter(fleet, rival) for rival in suspect.rivals],
    }


def _parameter(fleet: Fleet, parameter: Parameter) -> dict[str, Any]:
    name = findings.PARAMETERS[parameter.kind]
    if name in BRANCH_PARAMETERS:
        return {"parameter": name, **branch_place(fleet.network, parameter.row)}
    return {"parameter": name, **_channel_place(fleet, parameter.row)}


def _undecidable(fleet: Fleet, fitted: Fitted) -> Iterator[dict[str, Any]]:
    for row in np.flatnonzero(fitted.undecidable_branches).tolist():
        yield dict(branch_place(fleet.network, row)) | {
            "text": findings.undecidable_words(fleet, fitted, row)
        }
    told = np.append(fitted.undecidable_branches, [False, False])[fleet.channels.branch]
    for row in np.flatnonzero(fitted.undecidable_channels & ~told).tolist():
        text = f"the ratio of {findings.instrument_words(fleet, row)} is not determined"
        yield _channel_place(fleet, row) | {"text": text}
