"""A twin's estimates as virtual PMUs, one for each chosen bus, in one C37.118 stream."""

import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.fleet.channels import Channels
from gridtwin.fleet.fleet import Fleet, fleet_at
from gridtwin.fleet.places import find_bus
from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.transmitter import STREAM_ID
from gridtwin.phasors.estimates import Estimate, Status
from gridtwin.phasors.frames import Frames
from gridtwin.producers.address import parse_listener
from gridtwin.producers.concentrator import Concentrator
from gridtwin.services.subscription import Update

_TURN_S = 0.02
_LOYAL_S = 2.0
"""It stays with its run until that has been quiet for so long."""
_log = logging.getLogger(__name__)


def serve_estimates(
    fleet: Fleet, updates: Iterator[Update], buses: Sequence[str], where: str, stop: threading.Event
) -> Counter[str]:
    """Serve on PORT or HOST:PORT until the twin ends, and count the estimates by their fate."""
    network, address = fleet.network, parse_listener(where)
    chosen = [find_bus(network, bus) for bus in buses] or range(len(network.buses))
    rows = np.array(list(dict.fromkeys(chosen)))
    inbox: queue.Queue[tuple[str, Estimate]] = queue.Queue(256)
    ended: Future[None] = Future()
    threading.Thread(target=_read, args=(updates, inbox, ended), daemon=True).start()
    counts, server = Counter[str](), None
    run, slot, heard_s = "", 0, -np.inf
    try:
        while not (stop.is_set() or (ended.done() and inbox.empty())):
            try:
                name, estimate = inbox.get(timeout=_TURN_S)
            except queue.Empty:
                if server:
                    server.serve()
                continue
            if server is None:
                nominal_hz = 50 if estimate.snapshot.frequency_hz < 55 else 60
                wiring = default_wiring(_voltages_at(fleet, rows))
                server = Concentrator(
                    wiring, address.host, address.port, nominal_hz, what="virtual"
                )
                _log.info("Serving C37.118 on %s:%d, id %d.", address.host, server.port, STREAM_ID)
            if time.monotonic() - heard_s > _LOYAL_S or (
                name == run and estimate.snapshot.slot > slot
            ):
                run, slot, heard_s = name, estimate.snapshot.slot, time.monotonic()
                _serve(server, estimate, rows)
                counts["served"] += 1
            else:
                counts["late" if name == run else "of other runs"] += 1
    finally:
        if server:
            server.close()
    if ended.done():
        ended.result()
    return counts


def _read(
    updates: Iterator[Update], inbox: queue.Queue[tuple[str, Estimate]], ended: Future[None]
) -> None:
    try:
        for update in updates:
            if update.estimate:
                inbox.put((update.run, update.estimate))
    except Exception as error:
        ended.set_exception(error)
    else:
        ended.set_result(None)


def _voltages_at(fleet: Fleet, rows: IntArray) -> Fleet:
    whole = fleet_at(fleet.network, rows, fleet.rate_hz)
    one, kept = whole.channels, whole.is_voltage
    columns = one.pmu, one.bus, one.branch, one.sigma_magnitude_pu, one.sigma_angle_rad
    names = tuple(f"Bus {number}" for number in fleet.network.buses.number[rows])
    channels = Channels(*(column[kept] for column in columns))  # type: ignore[arg-type]
    return replace(whole, pmus=replace(whole.pmus, name=names), channels=channels)


def _serve(server: Concentrator, estimate: Estimate, rows: IntArray) -> None:
    state, snapshot = estimate.main, estimate.snapshot
    pmus = np.flatnonzero(np.isfinite(state.voltage_pu[rows]))
    frequency_hz, closed = np.full(len(pmus), snapshot.frequency_hz), np.zeros(len(pmus), bool)
    frames = Frames(snapshot.slot, pmus, state.voltage_pu[rows[pmus]], frequency_hz, closed)
    server.serve(frames, modified=np.flatnonzero(state.status[rows] == Status.INFERRED))
