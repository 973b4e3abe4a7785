"""What feeds a run: the simulator, devices by their addresses, or recordings by their files."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import BUILT_IN_FLEETS
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.tables.recording import Recording
from gridtwin.formats.tables.scada import read_scada
from gridtwin.producers.address import parse_address
from gridtwin.producers.gateway import Gateway
from gridtwin.producers.recordings import are_addresses, open_files
from gridtwin.producers.replay import describe_counts, paced, raw_frames, table_frames, with_slow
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
    adopt: bool = False,
    progress: bool = False,
) -> Iterator[Feed]:
    """Tables or raw C37.118 files, at `speed` times real time; 0 is flat out.

    With `adopt`, a built-in fleet whose rate is not set takes that of the tables, and where no
    fleet is named, tables that say where they are measured bring their own.
    """
    if not speed >= 0:
        raise InputError(f"The speed is {speed}. It must be above 0, or 0 for flat out.")
    counts, own = Counter[str](), settings.gateway
    with open_files(files, own.time, True) as found, progress_bar("Replaying", progress) as report:
        if isinstance(found, Recording):
            wiring = _adopted(settings, found) if adopt else settings.load_wiring()
            frames = table_frames(wiring, found, report)
        else:
            wiring = settings.load_wiring()
            frames = raw_frames(wiring, found, counts, report, own.max_time_error_us)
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


def _adopted(settings: Settings, recording: Recording) -> Wiring:
    if settings.fleet not in BUILT_IN_FLEETS:
        return settings.load_wiring()
    rate_hz = settings.rate_hz or recording.rate_hz
    wiring = settings.model_copy(update={"rate_hz": rate_hz}).load_wiring()
    if "fleet" in settings.model_fields_set or not all(one.place for one in recording.signals):
        return wiring
    own = recording.wiring(wiring.fleet.network, None, wiring.fleet.rate_hz)
    listed, given = (
        set(zip(one.fleet.channels.bus.tolist(), one.fleet.channels.branch.tolist(), strict=True))
        for one in (wiring, own)
    )
    return wiring if given == listed else replace(own, fleet=settings.accuracy.of(own.fleet))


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
        with open_replay(settings, sources, speed, adopt=True) as feed:
            yield feed
