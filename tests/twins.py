"""A simulated run with no clock or thread, and the page's server over it."""

from contextlib import closing, contextmanager

import numpy as np
from streams import EPOCH_S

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

DELAY_MS = 7
"""Of the first PMU's frames. Each further PMU's come a millisecond later."""


class Twin:
    def __init__(self, fleet, estimators=("robust",), run="run", start_s=EPOCH_S, scenario="clean"):
        self.fleet, self.run = fleet, run
        self.simulator = Simulator(fleet, load_scenario(scenario), 1, start_s * fleet.rate_hz)
        self.results, self.truths = [], []
        self._panel = Panel(fleet, estimators)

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

    def store(self, folder, written_s=1):
        settings = StorageSettings(directory=folder, retention_hours=0)
        with closing(SqliteStore(self.fleet, settings, lambda: written_s * 10**9)) as store:
            store.write(self.results, self.truths)


@contextmanager
def served(twin, folder, **settings):
    """Yields the address and the inflow of a page whose requests reach the twin's simulator."""
    flags = {f"dashboard.{name}": value for name, value in ({"port": 0} | settings).items()}
    loaded = load_settings(None, flags)
    inflow = new_inflow(loaded, twin.fleet)
    remote = Remote(twin.run, inflow.put_report)
    remote.serve(twin.simulator, 0)

    def send(request):
        remote.submit(request)
        remote.serve(twin.simulator, 0)

    # The simulator reports only when asked, so time must not make it seem gone.
    inflow.clock_s = lambda: 0.0
    with serving_page(loaded, inflow, SqliteReader(folder), send, Vitals("test")) as address:
        yield address, inflow
