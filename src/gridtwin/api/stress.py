"""The highest rate that the whole stream holds, on the Kafka and InfluxDB of the settings."""

import logging
import os
import threading
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil

from gridtwin.benchmarks.stress import ladder
from gridtwin.benchmarks.stress.pinning import share_cores
from gridtwin.benchmarks.stress.step import Workload, run_step
from gridtwin.benchmarks.stress.usage import UsageSample
from gridtwin.benchmarks.stress.verdict import StressStep, hopeless, judge
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.formats.c37118.transmitter import station_ids
from gridtwin.services.sandbox import (
    environment_of,
    local_servers,
    own_database,
    own_settings,
    own_topics,
)
from gridtwin.services.settings import Settings
from gridtwin.simulation.scenario import load_scenario
from gridtwin.storage.tables import storage_stride
from gridtwin.transport.broker import StoppedError

WARM_UP_S = 5.0
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    duration_s: float
    limit_ms: float
    workers: int = 1
    search: bool = True
    """Else only the settings' rate is tried, and for the whole duration whatever happens."""
    pin: bool = False
    """Give each worker a core that the generator and the writer keep off."""
    connections: bool = False
    """Send each PMU's frames as C37.118, over a connection of its own, through a gateway."""
    watch: bool = True


@dataclass(frozen=True)
class Stress:
    steps: list[StressStep]
    best: StressStep | None
    """The fastest step that was held."""
    limit: StressStep | None
    """The slowest that was not."""

    @property
    def shown(self) -> StressStep:
        return self.best or self.limit or self.steps[0]

    def as_dict(self) -> dict[str, Any]:
        return {
            "sustained_hz": self.best.rate_hz if self.best else 0,
            "latency_ms": self.shown.latency_ms,
            "lost": sum(step.lost for step in self.steps),
            "bottleneck": self.limit and self.limit.bottleneck,
            "steps": [asdict(step) for step in self.steps],
        }


def stress(
    settings: Settings, plan: Plan, picture: Path | None = None, stop: threading.Event | None = None
) -> Stress:
    """Start at the settings' rate. Once `stop` is set, the steps that had ended are reported."""
    _check(settings, plan, picture)
    steps: list[StressStep] = []
    samples: dict[int, list[UsageSample]] = {}
    rate_hz = settings.rate_hz
    try:
        while rate_hz or not steps:
            fleet = settings.model_copy(update={"rate_hz": rate_hz}).load_fleet()
            step, samples[fleet.rate_hz] = _step(settings, fleet, plan, stop or threading.Event())
            steps.append(step)
            _log.info("%s a second: %s", f"{step.rate_hz:,}", step.reason or "Held.")
            # No other rate shortens the wait for a missing PMU.
            go_on = plan.search and step.bottleneck != "wait"
            rate_hz = ladder.next_rate({s.rate_hz: s.held for s in steps}) if go_on else None
    except StoppedError:
        if not steps:
            raise
    by_rate = sorted(steps, key=lambda step: step.rate_hz)
    result = Stress(
        by_rate,
        next((step for step in reversed(by_rate) if step.held), None),
        next((step for step in by_rate if not step.held), None),
    )
    if picture:
        from gridtwin.benchmarks.stress.plot import plot

        estimators = ", ".join(settings.estimation.estimators) or "default estimators"
        title = f"{fleet.network.name}, {len(fleet.pmus):,} PMUs, {estimators}"
        plot(picture, title, steps, plan.limit_ms, result.shown, samples[result.shown.rate_hz])
    return result


def _check(settings: Settings, plan: Plan, picture: Path | None) -> None:
    """Refuse now what would otherwise fail after minutes."""
    load_scenario(settings.simulation.scenario)
    if plan.workers > settings.kafka.partitions:
        raise InputError(
            f"{plan.workers} workers cannot share {settings.kafka.partitions} partitions. "
            "Raise kafka.partitions."
        )
    if picture and picture.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"The plot {picture} must end in one of {', '.join(_PLOT_SUFFIXES)}.")
    if picture and (picture.is_dir() or not os.access(picture.parent, os.W_OK)):
        raise InputError(f"The plot {picture} cannot be written there. Choose another --plot.")


def _step(
    settings: Settings, fleet: Fleet, plan: Plan, stop: threading.Event
) -> tuple[StressStep, list[UsageSample]]:
    """A rate is part of a fleet's fingerprint, so each step has its own services and topics."""
    cores = share_cores(plan.workers) if plan.pin else None
    warm_up_s = min(WARM_UP_S, plan.duration_s)
    own = own_settings(settings, fleet.rate_hz, warm_up_s + plan.duration_s)
    with own_database(own, stop) as database, own_topics(own) as partitions:
        _log.info("Trying %s snapshots a second for %g s", f"{fleet.rate_hz:,}", plan.duration_s)
        load = Workload(
            fleet,
            own.kafka,
            partitions,
            environment_of(own),
            plan.workers,
            cores,
            warm_up_s,
            plan.duration_s,
            local_servers(own),
            station_ids(own.load_wiring()) if plan.connections else (),
            plan.watch,
        )
        observed = run_step(load, lambda so_far: plan.search and hopeless(so_far), stop)
        counted = database.query("SELECT count(verdict) FROM wls_check")
    step = judge(
        observed,
        rate_hz=fleet.rate_hz,
        storage_rate_hz=fleet.rate_hz / storage_stride(fleet, settings.storage.bus_rate_hz),
        checks_stored=counted[0]["count"] if counted else 0,
        limit_ms=plan.limit_ms,
        cores=psutil.cpu_count() or 1,
    )
    return step, observed.samples
