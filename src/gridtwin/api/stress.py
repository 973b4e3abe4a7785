"""The highest rate that the whole stream holds, on the Kafka and InfluxDB of the settings."""

import logging
import os
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
from pydantic import SecretStr

from gridtwin.benchmarks.stress import ladder
from gridtwin.benchmarks.stress.pinning import share_cores
from gridtwin.benchmarks.stress.step import INPUTS, Workload, run_step
from gridtwin.benchmarks.stress.usage import UsageSample, local_server
from gridtwin.benchmarks.stress.verdict import StressStep, hopeless, judge
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.services.settings import PREFIX, Settings, setting_names, variable
from gridtwin.simulation.scenario import load_scenario
from gridtwin.storage.influx_client import InfluxClient, UnavailableError
from gridtwin.storage.tables import storage_stride
from gridtwin.transport.broker import StoppedError, ensure_topics, remove_topics

WARM_UP_S = 5.0
_PATIENCE_S = 20.0
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_NO_SERVER = "Start the servers first, or use `make stress`, which starts its own."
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
    network = load_grid(settings.grid)
    steps: list[StressStep] = []
    samples: dict[int, list[UsageSample]] = {}
    rate_hz = settings.rate_hz
    try:
        while rate_hz or not steps:
            fleet = load_fleet(network, settings.fleet, rate_hz)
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
        title = f"{network.name}, {len(fleet.pmus):,} PMUs, {estimators}"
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
    own = _own_settings(settings, fleet.rate_hz, warm_up_s + plan.duration_s)
    with _own_database(own, stop) as database, _own_topics(own) as partitions:
        _log.info("Trying %s snapshots a second for %g s", f"{fleet.rate_hz:,}", plan.duration_s)
        load = Workload(
            fleet,
            own.kafka,
            partitions,
            _environment(own),
            plan.workers,
            cores,
            warm_up_s,
            plan.duration_s,
            _local_servers(own),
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


def _own_settings(settings: Settings, rate_hz: int, duration_s: float) -> Settings:
    name = f"stress-{secrets.token_hex(4)}"
    sections = {
        "kafka": {"prefix": f"{settings.kafka.prefix[:150]}.{name}"},
        "influx": {"database": f"{settings.influx.database[:70]}-{name}"},
        # The checks are counted at the end, however long the step is.
        "storage": {"retention_hours": 0},
        "dashboard": {"controls": False},
        "metrics": {"host": "127.0.0.1", "port": 0},
    }
    changes = {key: getattr(settings, key).model_copy(update=new) for key, new in sections.items()}
    return settings.model_copy(update=changes | {"rate_hz": rate_hz, "duration_s": duration_s})


def _environment(settings: Settings) -> dict[str, str]:
    """Variables rather than a file, so that no secret reaches the disk."""
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith(PREFIX)}
    for name in setting_names():
        section, _, key = name.rpartition(".")
        value = getattr(getattr(settings, section) if section else settings, key)
        if isinstance(value, SecretStr):
            value = value.get_secret_value()
        if value is not None:
            environment[variable(name)] = ",".join(value) if type(value) is tuple else str(value)
    return environment


def _local_servers(settings: Settings) -> dict[str, psutil.Process]:
    host, _, port = settings.kafka.addresses[0].rpartition(":")
    influx = urlsplit(settings.influx.url)
    found = {
        "kafka": local_server(host, int(port)),
        "influxdb": local_server(influx.hostname, influx.port),
    }
    return {name: process for name, process in found.items() if process}


@contextmanager
def _own_database(settings: Settings, stop: threading.Event) -> Iterator[InfluxClient]:
    name, deadline = settings.influx.database, time.monotonic() + _PATIENCE_S
    with closing(InfluxClient(settings.influx)) as client:
        while True:
            try:
                client.ensure_database(name, 0)
                break
            except UnavailableError as error:
                if error.status or time.monotonic() > deadline or stop.wait(1):
                    remedy = "" if error.status else f"\n{_NO_SERVER}"
                    raise GridtwinError(f"InfluxDB at {error}{remedy}") from None
        try:
            yield client
        finally:
            try:
                client.drop_database(name)
                client.drop_database(client.archive)
            except UnavailableError as error:
                _log.error("Databases %s and %s are left behind: %s", name, client.archive, error)


@contextmanager
def _own_topics(settings: Settings) -> Iterator[int]:
    kafka = settings.kafka
    try:
        with _patience() as impatient:
            partitions = ensure_topics(kafka, impatient)
    except StoppedError:
        raise GridtwinError(f"Kafka at {kafka.servers} does not answer. {_NO_SERVER}") from None
    try:
        yield partitions
    finally:
        try:
            with _patience() as impatient:
                remove_topics(kafka, list(INPUTS), impatient)
        except GridtwinError as error:
            _log.error("The topics %s.* are left behind: %s", kafka.prefix, error)


@contextmanager
def _patience() -> Iterator[threading.Event]:
    """An event that is set when a server has had long enough to answer."""
    over = threading.Event()
    timer = threading.Timer(_PATIENCE_S, over.set)
    timer.start()
    try:
        yield over
    finally:
        timer.cancel()
