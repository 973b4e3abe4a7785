"""Settings, topics and a database for services that must leave nothing behind on the servers."""

import logging
import os
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import psutil
from pydantic import SecretStr

from gridtwin.benchmarks.stress.step import INPUTS
from gridtwin.benchmarks.stress.usage import local_server
from gridtwin.errors import GridtwinError
from gridtwin.services.settings import PREFIX, Settings, setting_names, variable
from gridtwin.storage.influx_client import InfluxClient, UnavailableError
from gridtwin.textio.strict_json import strict_json
from gridtwin.transport.broker import StoppedError, ensure_topics, remove_topics

_PATIENCE_S = 20.0
_NO_SERVER = "Start the servers first, or use `make stress`, which starts its own."
_log = logging.getLogger(__name__)


def own_settings(settings: Settings, rate_hz: int, duration_s: float) -> Settings:
    name = f"stress-{secrets.token_hex(4)}"
    sections = {
        "kafka": {
            "prefix": f"{settings.kafka.prefix[:150]}.{name}",
            "bundle": settings.kafka.bundle is not False,
        },
        "influx": {"database": f"{settings.influx.database[:70]}-{name}"},
        # The checks are counted at the end, however long the step is.
        "storage": {"retention_hours": 0},
        "dashboard": {"controls": False},
        "watch": {"webhook_url": None},
        "metrics": {"host": "127.0.0.1", "port": 0},
    }
    changes = {key: getattr(settings, key).model_copy(update=new) for key, new in sections.items()}
    return settings.model_copy(update=changes | {"rate_hz": rate_hz, "duration_s": duration_s})


def environment_of(settings: Settings) -> dict[str, str]:
    """Variables rather than a file, so that no secret reaches the disk."""
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith(PREFIX)}
    for name in setting_names():
        section, _, key = name.rpartition(".")
        value = getattr(getattr(settings, section) if section else settings, key)
        if isinstance(value, SecretStr):
            value = value.get_secret_value()
        if name == "watch.limits":
            value = strict_json(value)
        if value is not None:
            environment[variable(name)] = ",".join(value) if type(value) is tuple else str(value)
    return environment


def local_servers(settings: Settings) -> dict[str, psutil.Process]:
    host, _, port = settings.kafka.addresses[0].rpartition(":")
    influx = urlsplit(settings.influx.url)
    found = {
        "kafka": local_server(host, int(port)),
        "influxdb": local_server(influx.hostname, influx.port),
    }
    return {name: process for name, process in found.items() if process}


@contextmanager
def own_database(settings: Settings, stop: threading.Event) -> Iterator[InfluxClient]:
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
def own_topics(settings: Settings) -> Iterator[int]:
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
