"""What a fleet sees, and whether its data fit the way it is mapped."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from gridtwin.errors import GridtwinError
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Wiring
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.checks.coverage import coverage
from gridtwin.model.checks.diagnosis import Finding, diagnose
from gridtwin.phasors.assembly import first_snapshots
from gridtwin.phasors.frames import Snapshot
from gridtwin.producers.address import parse_address
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.recordings import are_addresses, are_raw, find_files, read_tables
from gridtwin.producers.replay import raw_frames

INSTANTS = 40
"""How many are judged, spread over the first _WINDOW of the data."""
_WINDOW = 600
_LISTEN_S, _FIRST_DATA_WAIT_S = 3, 15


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


def check_fleet(
    grid: str | Path | Network,
    fleet: str | Path | None = None,
    data: str | Path | Sequence[str | Path] = (),
    *,
    rate_hz: int | None = None,
) -> FleetCheck:
    """Check a fleet, and with `data` (tables, raw C37.118 files or addresses) each channel too.

    Without a fleet, tables are checked as they are, and all else against the default fleet.
    """
    network = load_grid(grid)
    sources = [data] if isinstance(data, str | Path) else data
    wiring, snapshots = _read(network, fleet, sources, rate_hz)
    pmus = wiring.fleet
    if sources and not snapshots:
        raise GridtwinError("No frame of this fleet came. `gridtwin inspect` shows what is sent.")
    sample = snapshots[:: math.ceil(len(snapshots) / INSTANTS)] if snapshots else []
    seen = coverage(pmus)
    return FleetCheck(
        len(network.buses),
        len(pmus.pmus),
        len(pmus.channels),
        network.buses.number[seen.unobserved].tolist(),
        [pmus.channel_label(row) for row in seen.critical],
        [pmus.channel_label(row) for row in seen.uncheckable],
        [pmus.pmus.name[row] for row in seen.critical_pmus],
        len(sample),
        [_describe(wiring, finding) for finding in (diagnose(pmus, sample) if sample else ())],
        [pmus.channel_label(row) for row in seen.shared],
    )


def _read(
    network: Network, fleet: str | Path | None, sources: Sequence[str | Path], rate_hz: int | None
) -> tuple[Wiring, list[Snapshot]]:
    paths = [] if are_addresses(sources) else find_files(sources)
    if paths and not are_raw(paths):
        with read_tables(paths) as recording:
            wiring = recording.wiring(network, fleet, rate_hz)
            return wiring, list(dict(islice(recording.snapshots(wiring), _WINDOW)).values())
    wiring = load_wiring(network, fleet or "default", rate_hz)
    if not sources:
        return wiring, []
    if paths:
        frames = raw_frames(wiring, paths, Counter())
    else:
        gateway = Gateway(wiring, [parse_address(str(address)) for address in sources])
        frames = gateway.listen(_LISTEN_S, _FIRST_DATA_WAIT_S)
    return wiring, first_snapshots(wiring.fleet, frames, _WINDOW)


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
