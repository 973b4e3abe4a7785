"""The runs topic, on which sources say what their records mean and services look it up.

A source describes its fleet before its first frame, and a worker its own before its first result.
So a service can follow any record that gridtwin made, whatever its own settings are.
"""

import logging
import threading
import time
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from gridtwin.errors import GridtwinError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.fleet_records import decode_fleet, encode_fleet
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.phasors.records import ANONYMOUS, publisher_of
from gridtwin.phasors.wire import MAGIC, RecordError, fingerprint_of
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader, Record
from gridtwin.transport.settings import KafkaSettings, Topic

_RUN_RECORDS = 3
"""So many near one another that name the same fleet are no accident."""
_NEAR_RECORDS = 128
_COMPANY_WAIT_NS = 3 * NANOSECONDS
_RETRY_S = 0.1
_MAX_STRAYS = 1024
_log = logging.getLogger(__name__)


class Stint(BaseModel, frozen=True):
    """One source's part in a run. It is published with its first frames, and again at its end."""

    version: Literal[1] = 1
    kind: Literal["stint"] = "stint"
    run: str
    publisher: str
    fleet: str = Field(pattern="^[0-9a-f]{16}$")
    pmus: tuple[int, ...] = ()
    """Rows of those that it began with."""
    last_slot: int | None = None
    """None while it runs, and if it was killed."""


class UndescribedError(GridtwinError):
    """Sound records are of a fleet that nobody has described. Somebody may yet."""


class Runs:
    """What the topic held when it was last read. It serves one thread."""

    def __init__(self, settings: KafkaSettings, own: Fleet, stop: threading.Event) -> None:
        """`own` stands for its fingerprint, so that a user may correct its case in mid-run."""
        self.own = own
        self._stop = stop
        self._reader = PartitionReader(settings, stop)
        self.position = 0
        """The offset up to which the topic has been read."""
        self._fleets: dict[bytes, tuple[bytes, Fleet]] = {}
        self._stints: dict[tuple[str, str], Stint] = {}
        self._awaited: set[bytes] = set()
        self._strays: dict[bytes, None] = {}
        self.refresh()

    def refresh(self) -> None:
        held = self._reader.bounds("runs", 0)
        start = self.position if held.start <= self.position <= held.stop else held.start
        for record in self._reader.read("runs", 0, range(start, held.stop)):
            try:
                self._take(record.value)
            except (RecordError, ValidationError) as error:
                _log.warning("Passed over record %d of the runs topic: %s", record.offset, error)
        self.position = held.stop

    def describe_own(self, outbox: Outbox, *, replace: bool) -> None:
        """When this returns, every service can find the fleet."""
        value, (known, _) = encode_fleet(self.own), self._fleets.get(self.own.fingerprint, (b"", 0))
        if not known or (replace and known != value):
            outbox.send("runs", 0, b"fleet:" + self.own.fingerprint.hex().encode(), value)
            outbox.flush()

    def stints(self, run: str) -> list[Stint]:
        return [stint for stint in self._stints.values() if stint.run == run]

    def fleet(self, fingerprint: bytes | None) -> Fleet | None:
        if fingerprint == self.own.fingerprint:
            return self.own
        return self.described(fingerprint)

    def described(self, fingerprint: bytes | None) -> Fleet | None:
        return self._fleets.get(fingerprint or b"", (b"", None))[1]

    def fleet_of(self, topic: Topic, record: Record) -> Fleet | None:
        """None for a stray. For the records of a run that is not described, UndescribedError."""
        fingerprint = fingerprint_of(record.value)
        fleet = self.fleet(fingerprint)
        if fleet or fingerprint is None:
            return fleet
        # Others' publishers cannot describe a fleet, and their mistakes must hold up nobody.
        foreign = topic == "frames" and publisher_of(record.value) == ANONYMOUS
        if foreign and fingerprint in self._strays:
            return None
        self.refresh()
        if fleet := self.fleet(fingerprint):
            return fleet
        if not foreign and self._has_company(topic, record, fingerprint):
            raise UndescribedError(
                f"Waiting at offset {record.offset} of the {topic} topic, partition "
                f"{record.partition}: its records are of fleet {fingerprint.hex()}, which is not "
                f"described, and this is fleet {self.own.fingerprint.hex()} ({title(self.own)}). "
                "Start a worker with that run's grid, fleet and rate, or leave the run behind "
                "with a new kafka.prefix."
            )
        self._strays[fingerprint] = None
        if len(self._strays) > _MAX_STRAYS:
            del self._strays[next(iter(self._strays))]
        return None

    def close(self) -> None:
        self._reader.close()

    def _take(self, data: bytes) -> None:
        if not data.startswith(MAGIC):
            stint = Stint.model_validate_json(data)
            self._stints[stint.run, stint.publisher] = stint
        elif all(data != known for known, _ in self._fleets.values()):
            fleet = decode_fleet(data)
            self._fleets[fleet.fingerprint] = data, fleet

    def _has_company(self, topic: Topic, record: Record, fingerprint: bytes) -> bool:
        """The first record of a live run is alone for a moment, and is given that."""
        end_ns = min(record.broker_ns, time.time_ns()) + _COMPANY_WAIT_NS
        while fingerprint not in self._awaited:
            held = self._reader.bounds(topic, record.partition)
            near = range(
                max(held.start, record.offset - _NEAR_RECORDS),
                min(held.stop, record.offset + _NEAR_RECORDS),
            )
            records = self._reader.read(topic, record.partition, near)
            if sum(fingerprint_of(one.value) == fingerprint for one in records) >= _RUN_RECORDS:
                self._awaited.add(fingerprint)
            elif time.time_ns() >= end_ns or near.stop < held.stop:
                return False
            elif self._stop.wait(_RETRY_S):
                break
        return True


def announce(outbox: Outbox, stint: Stint) -> None:
    key = f"stint:{stint.run}:{stint.publisher}".encode()
    outbox.send("runs", 0, key, stint.model_dump_json().encode())


def title(fleet: Fleet) -> str:
    return f"{fleet.network.name}, {len(fleet.pmus)} PMUs at {fleet.rate_hz} Hz"
