"""What feeds a run: the simulator, devices by their addresses, or recordings by their files."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import BUILT_IN_FLEETS
from gridtwin.formats.tables.scada import read_scada
from gridtwin.producers.address import parse_address
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.recordings import are_addresses, are_raw, find_files, read_tables
from gridtwin.producers.replay import paced, raw_frames, table_frames, with_slow
from gridtwin.producers.source import Source
from gridtwin.services.settings import Settings
from gridtwin.textio.progress import progress_bar
from gridtwin.troubles import Troubles

if TYPE_CHECKING:
    from gridtwin.producers.simulated import SimulatedFleet


@dataclass(frozen=True)
class Feed:
    fleet: Fleet
    source: Source
    kind: str
    """'sim', 'live' or 'replay': how the name of a run begins, if the user gives none."""
    counts: Callable[[], dict[str, int]] = dict
    """What became of the frames of C37.118 streams before they were published."""
    simulated: "SimulatedFleet | None" = None
    troubles: Troubles = field(default_factory=Troubles)

    def report(self) -> dict[str, object]:
        """The source's part of a run's JSON."""
        return (
            {"max_lag_ms": self.simulated.max_lag_ms}
            if self.simulated
            else {"c37118": self.counts()}
        )


def open_simulator(settings: Settings, table: Path | None = None) -> Feed:
    """The simulated fleet, which also writes its frames into `table` if one is named."""
    fleet, troubles = settings.load_fleet(), Troubles()
    # The other sources start sooner without the simulator.
    from gridtwin.services.simulate import recorded, simulated_fleet

    simulated = simulated_fleet(settings, fleet, troubles)
    source = recorded(settings, simulated.arrivals(), table, troubles)
    return Feed(fleet, source, "sim", simulated=simulated, troubles=troubles)


def open_devices(settings: Settings, addresses: Sequence[str]) -> Feed:
    """PMUs and concentrators. They are called when the source is first read."""
    if not addresses:
        raise InputError("Name a PMU or a concentrator, as in tcp://192.0.2.7:4712?id=241.")
    parsed = [parse_address(address) for address in addresses]
    wiring = settings.load_wiring()
    own = settings.gateway
    gateway = Gateway(wiring, parsed, own.record, settings.duration_s, own.max_time_error_us)
    return Feed(
        wiring.fleet, gateway.arrivals(), "live", lambda: gateway.counts, troubles=gateway.troubles
    )


@contextmanager
def open_replay(
    settings: Settings,
    files: Sequence[str | Path],
    speed: float = 1,
    *,
    adopt_rate: bool = False,
    progress: bool = False,
) -> Iterator[Feed]:
    """Tables or raw C37.118 files, at `speed` times real time; 0 is flat out.

    With `adopt_rate`, a built-in fleet whose rate is not set takes that of the tables.
    """
    if not speed >= 0:
        raise InputError(f"The speed is {speed}. It must be above 0, or 0 for flat out.")
    paths, counts = find_files(files), Counter[str]()
    with ExitStack() as stack:
        recording = None if are_raw(paths) else stack.enter_context(read_tables(paths, True))
        rate_hz = settings.rate_hz
        if adopt_rate and recording is not None and settings.fleet in BUILT_IN_FLEETS:
            rate_hz = rate_hz or recording.rate_hz
        wiring = settings.model_copy(update={"rate_hz": rate_hz}).load_wiring()
        report = stack.enter_context(progress_bar("Replaying", progress))
        if recording is None:
            frames = raw_frames(wiring, paths, counts, report, settings.gateway.max_time_error_us)
        else:
            frames = table_frames(wiring, recording, report)
        first = next(frames, None)
        if first is None:
            raise InputError(
                f"The recording holds no usable frame of this fleet{describe_counts(+counts)}. "
                "`gridtwin inspect` shows what it holds."
            )
        frames = itertools.chain([first], frames)
        source = paced(frames, wiring.fleet.rate_hz, speed or math.inf, settings.duration_s)
        if settings.learning.scada:
            source = with_slow(source, read_scada(settings.learning.scada), wiring.fleet.rate_hz)
        yield Feed(wiring.fleet, source, "replay", lambda: dict(+counts))


@contextmanager
def open_feed(settings: Settings, sources: Sequence[str], speed: float = 1) -> Iterator[Feed]:
    """Devices or recordings, whichever `sources` names; the simulator if it is empty."""
    if settings.gateway.record and not are_addresses(sources):
        raise InputError("Only PMUs given by their address are recorded. See `produce --record`.")
    if settings.learning.scada and (not sources or are_addresses(sources)):
        raise InputError("A SCADA table goes beside a recording. Post live values to /api/slow.")
    if not sources:
        yield open_simulator(settings)
    elif are_addresses(sources):
        yield open_devices(settings, sources)
    else:
        with open_replay(settings, sources, speed, adopt_rate=True) as feed:
            yield feed


def describe_counts(counts: dict[str, int]) -> str:
    """' (3 damaged, 120 zeros)', or nothing if every frame was passed on."""
    parts = [f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if name != "passed"]
    return f" ({', '.join(parts)})" if parts else ""
