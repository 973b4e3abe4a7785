"""Getting the detectors and the learner ready before a stream begins."""

from dataclasses import replace

import numpy as np

from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watcher import Watcher
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.learner import Learner
from gridtwin.phasors.estimates import Check, Estimate, State, Verdict
from gridtwin.phasors.frames import Snapshot

_RATE_HZ = 20


def rehearse(fleet: Fleet, settings: WatchSettings) -> None:
    """Refuse wrong limits or detectors now, and compile what would hold up the first events."""
    Watcher(fleet, settings)
    fleet, voltage_pu = replace(fleet, rate_hz=_RATE_HZ), fleet.network.buses.voltage_pu
    watcher, learner = Watcher(fleet), Learner(fleet, "")
    states = {"wls": State(voltage_pu, np.zeros(len(voltage_pu), np.uint8))}
    check, phasors = Check(0, 0, 0, Verdict.UNCHECKED), fleet.measure(voltage_pu)
    for slot in range(_RATE_HZ, 3 * _RATE_HZ):
        watcher.add_estimate(Estimate(Snapshot(slot, phasors), states, check, {}))
        learner.add(Snapshot(slot, phasors))
