"""The report of a stored run: the events that `watch` raised, over the estimates that were kept.

Stored buses are thinned without a filter, so nothing is detected anew. The modes are those that
events tell of.
"""

import math
from itertools import groupby
from operator import itemgetter

from gridtwin.analytics.oscillations.modes import Mode, Source
from gridtwin.analytics.reports.report import Report, Trace, latest
from gridtwin.phasors.events import GridEvent
from gridtwin.storage.reading import Run, StoreReader
from gridtwin.storage.tables import BUS, CHECK
from gridtwin.storage.watched import stored_events

_STEPS, _MOST_ROWS = 1200, 400_000


def report_of_run(store: StoreReader, run: Run) -> Report:
    events, span_ns = latest(stored_events(store, run.name)), (run.first_ns, run.last_ns)
    voltage, frequency = Trace("Voltages (pu), sampled"), Trace("Frequency (Hz), sampled")
    step_ns = max((run.last_ns - run.first_ns) // _STEPS, 1_000_000)
    checks = sorted(
        store.thinned(CHECK, run.name, *span_ns, {}, step_ns), key=itemgetter("time_ns")
    )
    for row in checks:
        frequency.add(row["time_ns"], *[row["frequency_hz"] or math.nan] * 2)
    main = {"estimator": [row["estimator"] for row in checks[:1]]}
    if last_ns := store.latest_ns(BUS, run.name, run.last_ns, main):
        buses = sum(map(len, store.pages(BUS, run.name, last_ns, last_ns, main)))
        step_ns *= math.ceil(buses * _STEPS / _MOST_ROWS)
        rows = sorted(
            store.thinned(BUS, run.name, *span_ns, main, step_ns), key=itemgetter("time_ns")
        )
        for time_ns, instant in groupby(rows, itemgetter("time_ns")):
            known = [row["vm_pu"] for row in instant if row["vm_pu"] is not None] or [math.nan]
            voltage.add(time_ns, min(known), max(known))
    modes = [
        _mode(one, run) for one in events if {"frequency_hz", "damping_ratio"} <= set(one.values)
    ]
    notes = [] if events else ["The store holds no event. Was `gridtwin watch` running?"]
    return Report(f"Run {run.name}", *span_ns, events, modes, [], notes, [voltage, frequency])


def _mode(event: GridEvent, run: Run) -> Mode:
    values, place = event.values, f"the generator at bus {event.bus}"
    sustained, rung = "damping_sigma" not in values, "ringdown_s" in values
    return Mode(
        values["frequency_hz"],
        values["damping_ratio"],
        values.get("damping_sigma", math.nan),
        "sustained" if sustained else "ringdown" if rung else "ambient",
        event.start_ns,
        event.end_ns or run.last_ns,
        values.get("amplitude_mw", math.nan),
        "",
        True,
        (),
        (Source(place, event.bus, values["energy_flow"]),) if "energy_flow" in values else (),
    )
