"""Tables, raw C37.118 files, captures or live devices, as snapshots in time order."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.tables.recording import Recording
from gridtwin.grid.network import Network
from gridtwin.phasors.assembly import in_order
from gridtwin.phasors.frames import Frames, Snapshot, slot_time_ns
from gridtwin.producers.address import parse_address
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.recordings import are_addresses, open_files
from gridtwin.producers.replay import raw_frames, warn_of_dropped
from gridtwin.textio.progress import progress_bar

_FIRST_DATA_WAIT_S = 15


@dataclass(frozen=True, eq=False)
class Snapshots:
    wiring: Wiring
    timed: Iterator[tuple[int, Snapshot]]
    """Each with its time in Unix nanoseconds."""
    resolution_ns: int = 1000
    """Divides every time."""

    def __iter__(self) -> Iterator[Snapshot]:
        return (snapshot for _, snapshot in self.timed)


@contextmanager
def open_snapshots(
    network: Network,
    fleet: str | Path | None,
    sources: Sequence[str | Path],
    rate_hz: int | None,
    listen_s: float,
    time: str | None = None,
    doing: str = "",
) -> Iterator[Snapshots]:
    """Without a fleet, tables are read as they are, and all else by the default fleet.

    `doing` labels a progress bar.
    """
    with ExitStack() as stack:
        live = not sources or are_addresses(sources)
        files = [] if live else stack.enter_context(open_files(sources, time, bool(doing)))
        progress = stack.enter_context(progress_bar(doing, bool(doing)))
        if isinstance(files, Recording):
            wiring = files.wiring(network, fleet, rate_hz)
            yield Snapshots(wiring, files.snapshots(wiring, progress), files.resolution_ns)
            return
        wiring, counts = load_wiring(network, fleet or "default", rate_hz), Counter[str]()
        frames: Iterator[Frames] = iter(())
        if files:
            frames = raw_frames(wiring, files, counts, progress)
        elif sources:
            gateway = Gateway(wiring, [parse_address(str(address)) for address in sources])
            frames = gateway.listen(listen_s, _FIRST_DATA_WAIT_S)
        snapshots, rate_hz = in_order(wiring.fleet, frames), wiring.fleet.rate_hz
        timed = ((round(slot_time_ns(one.slot, rate_hz), -3), one) for one in snapshots)
        yield Snapshots(wiring, timed)
        warn_of_dropped(counts)
