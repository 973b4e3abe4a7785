"""What a fleet sees, and whether its data fit the way it is mapped."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from gridtwin.errors import GridtwinError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.fleet.wiring import Wiring
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.checks.coverage import coverage
from gridtwin.model.checks.diagnosis import WINDOW, Finding
from gridtwin.model.checks.judgement import Judgement, judge
from gridtwin.producers.snapshots import open_snapshots

_LISTEN_S = 3


@dataclass(frozen=True)
class ChannelFinding:
    pmu: str
    channel: str
    signal: str
    kind: str
    """'mapping', 'partial', 'residual' or 'silent'."""
    text: str
    ratio: float
    """With `angle_deg`: what the channel reads, over what it should. NaN if unknown."""
    angle_deg: float


@dataclass(frozen=True)
class FleetCheck:
    buses: int
    pmus: int
    channels: int
    unobserved: list[int]
    """Numbers of the buses in service that no measurement determines."""
    critical: list[str]
    """Phasors that no other phasor checks."""
    uncheckable: list[str]
    """Phasors in which an error of 20 σ can go unseen, even given the case's injections."""
    critical_pmus: list[str]
    """PMUs without which some bus is unobserved."""
    instants: int
    findings: list[ChannelFinding]
    shared_injections: list[str] = field(default_factory=list)
    """Injections at buses where the case has several generators, or a generator and a load."""
    suspect_branches: list[str] = field(default_factory=list)
    """Sentences on those whose parameters look wrong in the case."""


def check_fleet(
    grid: str | Path | Network,
    fleet: str | Path | None = None,
    data: str | Path | Sequence[str | Path] = (),
    *,
    rate_hz: int | None = None,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
    time: str | None = None,
) -> FleetCheck:
    """Check a fleet, and with `data` (tables, raw C37.118 files or addresses) each channel too.

    Without a fleet, tables are checked as they are, and all else against the default fleet.
    """
    network = load_grid(grid)
    sources = [data] if isinstance(data, str | Path) else data
    accuracy = accuracy_of(case_tolerance_percent, instrument_tolerance_percent, calibration)
    with open_snapshots(network, fleet, sources, rate_hz, _LISTEN_S, time) as read:
        wiring, snapshots = read.wiring, list(islice(read, WINDOW))
    pmus = accuracy.of(wiring.fleet)
    if sources and not snapshots:
        raise GridtwinError("No frame of this fleet came. `gridtwin inspect` shows what is sent.")
    seen = coverage(pmus)
    judged = judge(pmus, snapshots) if snapshots else Judgement([], [], 0)
    return FleetCheck(
        len(network.buses),
        len(pmus.pmus),
        len(pmus.channels),
        network.buses.number[seen.unobserved].tolist(),
        [pmus.channel_label(row) for row in seen.critical],
        [pmus.channel_label(row) for row in seen.uncheckable],
        [pmus.pmus.name[row] for row in seen.critical_pmus],
        judged.instants,
        [_describe(wiring, finding) for finding in judged.findings],
        [pmus.channel_label(row) for row in seen.shared],
        judged.branches,
    )


def _describe(wiring: Wiring, finding: Finding) -> ChannelFinding:
    fleet, row = wiring.fleet, finding.channel
    return ChannelFinding(
        fleet.pmus.name[fleet.channels.pmu[row]],
        fleet.channel_label(row),
        "|".join(wiring.wires[row].signals),
        finding.kind,
        finding.text,
        abs(finding.ratio),
        math.degrees(cmath.phase(finding.ratio)),
    )
