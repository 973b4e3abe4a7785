"""From Kafka to InfluxDB: write, then commit."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.bundles import decode_truths
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.events import decode_event
from gridtwin.phasors.pmu_health import decode_pmu_health
from gridtwin.phasors.result_bundles import decode_results
from gridtwin.phasors.results import Result
from gridtwin.phasors.wire import RecordError
from gridtwin.processors.summary import Latencies, Summary
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.influx_client import UnavailableError
from gridtwin.storage.watched import Watched
from gridtwin.transport.broker import TopicIds
from gridtwin.transport.reader import GroupReader
from gridtwin.transport.runs import Runs, UndescribedError, title
from gridtwin.troubles import Troubles

SERVICE = "write"
_RETRY_S = _CHECK_S = 1.0
_BEHIND_S = 10.0
_RUNS_REMEMBERED = 1024
_log = logging.getLogger(__name__)


class Writer:
    """A record read twice rewrites the same points, so a crash loses and doubles nothing."""

    def __init__(self, new_store: Callable[[Fleet], InfluxStore], troubles: Troubles) -> None:
        self.summary = Summary()
        self.storing = Latencies()
        """From a result's publication to its being in the database."""
        self.unreadable = 0
        """Records that were passed over."""
        self._new_store, self._troubles = new_store, troubles
        self._stores: dict[bytes, tuple[Fleet, InfluxStore]] = {}
        self._owners: dict[str, str] = {}
        """By run, the fleet that is stored under its name."""

    def run(self, reader: GroupReader, runs: Runs, topics: TopicIds, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self._write_batch(reader, runs, topics)
                self._troubles.clear("waiting")
            except (UnavailableError, UndescribedError) as error:
                away = isinstance(error, UnavailableError)
                cause = "Waiting for InfluxDB, while Kafka keeps the estimates: " if away else ""
                self._troubles.note("waiting", f"{cause}{error}")
                reader.rewind()
                stop.wait(_RETRY_S)

    def close(self) -> None:
        for _, store in self._stores.values():
            store.close()

    def _write_batch(self, reader: GroupReader, runs: Runs, topics: TopicIds) -> None:
        results: dict[Fleet, list[Result]] = defaultdict(list, {runs.own: []})
        truths: dict[Fleet, list[tuple[str, Truth]]] = defaultdict(list)
        watched: list[Watched] = []
        batch, unreadable = reader.poll(), 0
        topics.check(_CHECK_S)
        for topic, record in batch:
            fleet = runs.fleet_of(topic, record) or runs.own
            try:
                if topic == "events":
                    run, event = decode_event(record.value)
                    watched.append((self._stored_as(run, runs), event))
                elif topic == "pmus":
                    health = decode_pmu_health(record.value)
                    name = self._stored_as(health.run, runs)
                    watched.append(health.model_copy(update={"run": name}))
                elif topic == "truth":
                    for run, truth in decode_truths(record.value, fleet):
                        truths[fleet].append((self._name(run, fleet), truth))
                else:
                    found = decode_results(record.value, fleet)
                    results[fleet] += [self._named(result, fleet) for result in found]
            except RecordError as error:
                unreadable += 1
                self._troubles.note(
                    "unreadable",
                    f"Passed over a record that cannot be stored ({topic}, partition "
                    f"{record.partition}, offset {record.offset}): {error}",
                )
        for fleet in results.keys() | truths.keys():
            # Events need no fleet to be stored.
            others = watched if fleet is runs.own else []
            self._store_of(fleet).write(results[fleet], truths[fleet], others)
        stored_ns = time.time_ns()
        reader.commit()
        self.unreadable += unreadable
        for result in (result for some in results.values() for result in some):
            self.storing.add((stored_ns - result.published_ns) / 1e6)
            self.summary.add(result)
        if (behind_s := reader.behind_s()) > _BEHIND_S:
            self._troubles.note("behind", f"Storing is {behind_s:.0f} s behind the estimates.")
        else:
            self._troubles.clear("behind")

    def _store_of(self, fleet: Fleet) -> InfluxStore:
        known, store = self._stores.get(fleet.fingerprint, (None, None))
        if store is None or known is not fleet:
            if store is not None:
                store.close()
            store = self._new_store(fleet)
            self._stores[fleet.fingerprint] = fleet, store
            _log.info(
                "Storing %s: every check, and every bus %.3g times a second",
                title(fleet),
                fleet.rate_hz / store.tabulator.stride,
            )
        return store

    def _named(self, result: Result, fleet: Fleet) -> Result:
        # Counts alone claim no name: those of strays are all of one run, in whatever fleet.
        run = result.receipt.run
        name = self._name(run, fleet) if result.estimate or run in self._owners else run
        return result if name == run else replace(result, receipt=replace(result.receipt, run=name))

    def _stored_as(self, run: str, runs: Runs) -> str:
        """For records that name no fleet. The run's source has named it."""
        if run not in self._owners and not runs.stints(run):
            runs.refresh()
        fleets = (runs.fleet(bytes.fromhex(stint.fleet)) for stint in runs.stints(run))
        fleet = next(fleets, None)
        return run if fleet is None else self._name(run, fleet)

    def _name(self, run: str, fleet: Fleet) -> str:
        """Sources refuse another fleet's name, but they cannot know who shares the database."""
        fingerprint = fleet.fingerprint.hex()
        if run not in self._owners:
            if len(self._owners) >= _RUNS_REMEMBERED:
                del self._owners[next(iter(self._owners))]
            self._owners[run] = self._store_of(fleet).fleet_of(run) or fingerprint
        if self._owners[run] == fingerprint:
            return run
        name = f"{run[:47]}:{fingerprint}"
        self._troubles.note(
            "name", f"Run {run} is stored for another fleet, so {title(fleet)} goes under {name}."
        )
        return name
