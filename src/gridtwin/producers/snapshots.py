"""Tables, raw C37.118 files or live devices, as snapshots in time order."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Wiring
from gridtwin.grid.network import Network
from gridtwin.phasors.assembly import in_order
from gridtwin.phasors.frames import Snapshot
from gridtwin.producers.address import parse_address
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.recordings import are_addresses, are_raw, find_files, read_tables
from gridtwin.producers.replay import raw_frames
from gridtwin.textio.progress import Progress

_FIRST_DATA_WAIT_S = 15


@contextmanager
def open_snapshots(
    network: Network,
    fleet: str | Path | None,
    sources: Sequence[str | Path],
    rate_hz: int | None,
    listen_s: float,
    progress: Progress | None = None,
) -> Iterator[tuple[Wiring, Iterator[Snapshot]]]:
    """Without a fleet, tables are read as they are, and all else by the default fleet."""
    paths = [] if are_addresses(sources) else find_files(sources)
    if paths and not are_raw(paths):
        with read_tables(paths) as recording:
            wiring = recording.wiring(network, fleet, rate_hz)
            yield wiring, (snapshot for _, snapshot in recording.snapshots(wiring, progress))
        return
    wiring = load_wiring(network, fleet or "default", rate_hz)
    if paths:
        frames = raw_frames(wiring, paths, Counter(), progress)
    elif sources:
        gateway = Gateway(wiring, [parse_address(str(address)) for address in sources])
        frames = gateway.listen(listen_s, _FIRST_DATA_WAIT_S)
    else:
        frames = iter(())
    yield wiring, in_order(wiring.fleet, frames)
