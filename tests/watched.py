"""A simulated run under a watcher, whose findings the estimator follows."""

import functools
from dataclasses import replace

from streams import EPOCH_S

from gridtwin.analytics.reports.on_grid import following
from gridtwin.analytics.reports.report import latest
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watcher import Watcher
from gridtwin.model.panel import Panel
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.simulation.scenario import load_scenario, parse_event
from gridtwin.simulation.simulator import Simulator

CONSEQUENCES = ("voltage_limit", "unobserved")


@functools.cache
def at_rate(fleet, rate_hz):
    return replace(fleet, rate_hz=rate_hz)


@functools.cache
def _panel(fleet, estimator):
    return Panel(fleet, [estimator])


def seconds(time_ns):
    return None if time_ns is None else (time_ns - EPOCH_S * 10**9) / 1e9


class Watched:
    def __init__(self, fleet, rate_hz=10, scenario="clean", estimator="wls", **settings):
        self.fleet = fleet = at_rate(fleet, rate_hz)
        scenario = load_scenario(scenario) if isinstance(scenario, str) else scenario
        self.simulator = Simulator(fleet, scenario, 3, EPOCH_S * rate_hz)
        self.settings, self._panel = WatchSettings(**settings), _panel(fleet, estimator)
        self.watcher, self.news, self.told_s = Watcher(fleet, self.settings), [], {}

    def do(self, kind, **keys):
        self.simulator.apply(parse_event({"kind": kind, **keys}))
        return self

    def wait(self, span_s, heard=True):
        for _ in range(round(span_s * self.fleet.rate_hz)):
            self.step = self.simulator.step()
            if heard:
                snapshot = following(self.watcher, self.step.snapshot)
                (self.estimate,) = self._panel.estimate([snapshot])
                for event in self.watcher.add_estimate(self.estimate):
                    now_ns = slot_time_ns(snapshot.slot, self.fleet.rate_hz)
                    self.told_s.setdefault(event.id, seconds(now_ns))
                    self.news.append(event)
        return self

    def restart(self):
        holding = [event for event in latest(self.news) if event.end_ns is None]
        self.watcher = Watcher(self.fleet, self.settings, holding)
        return self

    def events(self, *kinds):
        """Of these kinds, or else all that are not a mere consequence."""
        return [
            event
            for event in latest(self.news)
            if (event.kind in kinds if kinds else event.kind not in CONSEQUENCES)
        ]
