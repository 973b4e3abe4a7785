"""A simulated run with no clock or thread, and the page's server over it."""

from contextlib import closing, contextmanager

import numpy as np
from streams import EPOCH_S

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watching import Watching
from gridtwin.model.panel import Panel
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.results import Receipt, Result
from gridtwin.producers.remote import Remote
from gridtwin.services.metrics import Vitals
from gridtwin.services.page import new_inflow, serving_page
from gridtwin.services.settings import load_settings
from gridtwin.simulation.scenario import load_scenario, parse_event
from gridtwin.simulation.simulator import Simulator
from gridtwin.storage.settings import StorageSettings
from gridtwin.storage.sqlite import SqliteStore
from gridtwin.storage.sqlite_reader import SqliteReader
from gridtwin.troubles import Troubles

DELAY_MS = 7
"""Of the first PMU's frames. Each further PMU's come a millisecond later."""


class Twin:
    def __init__(self, fleet, estimators=("robust",), run="run", start_s=EPOCH_S, scenario="clean"):
        self.fleet, self.run = fleet, run
        self.first_slot = start_s * fleet.rate_hz
        self.simulator = Simulator(fleet, load_scenario(scenario), 1, self.first_slot)
        self.results, self.truths = [], []
        self.outputs = []
        """What `watch` and the simulator's remote have said."""
        self._panel = Panel(fleet, estimators)
        self._watching, self._watched = None, 0

    def apply(self, kind, **keys):
        self.simulator.apply(parse_event({"kind": kind, **keys}))

    def step(self, **faults):
        """The next slot's truth and result. `faults` lists PMUs as late, duplicate or rejected."""
        step = self.simulator.step()
        slot = step.snapshot.slot
        first_ns = slot_time_ns(slot, self.fleet.rate_hz) + DELAY_MS * 10**6
        arrival_ms = np.arange(len(self.fleet.pmus), dtype=float)
        arrival_ms[step.snapshot.missing_pmus] = np.nan
        fates = (np.array(faults.get(f, ()), np.int64) for f in ("late", "duplicate", "rejected"))
        receipt = Receipt(self.run, 0, 0, 0, {}, slot, first_ns, 0, arrival_ms, *fates, {})
        (estimate,) = self._panel.estimate([step.snapshot])
        self.results.append(Result(receipt, estimate, first_ns + 10**7, first_ns + 12 * 10**6))
        self.truths.append((self.run, step.truth))
        return self.truths[-1], self.results[-1]

    def advance(self, seconds):
        for _ in range(round(seconds * self.fleet.rate_hz)):
            self.step()
        return self

    def watch(self, **settings):
        """Judge the results that have not been."""
        self._watching = self._watching or new_watching(**settings)
        self.outputs += judged(self._watching, self.fleet, self.results[self._watched :])
        self._watched = len(self.results)
        return self

    def feed(self, inflow):
        for output in self.outputs:
            inflow.put_watched(output)
        for result in self.results:
            inflow.put(result)

    def store(self, folder, written_s=1):
        settings = StorageSettings(directory=folder, retention_hours=0)
        with closing(SqliteStore(self.fleet, settings, lambda: written_s * 10**9)) as store:
            store.write(self.results, self.truths, self.outputs)


def new_watching(partitions=1, **settings):
    return Watching(WatchSettings(**settings), partitions, 50 * 10**6, Troubles())


def judged(watching, fleet, results):
    return [said for one in results for said in watching.add(fleet, one, one.published_ns)]


def last_words(outputs):
    """Each event as it was last told, in the order in which they were first."""
    return list({one.event.id: one.event for one in outputs if isinstance(one, RunEvent)}.values())


@contextmanager
def served(twin, folder, watch=(), **settings):
    """Yields the address and the inflow of a page whose requests reach the twin's simulator."""
    flags = {f"dashboard.{name}": value for name, value in ({"port": 0} | settings).items()}
    loaded = load_settings(
        None, flags | {f"watch.{name}": value for name, value in dict(watch).items()}
    )
    inflow = new_inflow(loaded, twin.fleet)

    def note(event):
        twin.outputs.append(RunEvent(twin.run, event))
        inflow.put_watched(twin.outputs[-1])

    remote = Remote(twin.run, inflow.put_report, note)
    remote.first_slot = twin.first_slot
    remote.serve(twin.simulator, 0)

    def send(request):
        remote.submit(request)
        remote.serve(twin.simulator, 0)

    # The simulator reports only when asked, so time must not make it seem gone.
    inflow.clock_s = lambda: 0.0
    with serving_page(loaded, inflow, SqliteReader(folder), send, Vitals("test")) as address:
        yield address, inflow
