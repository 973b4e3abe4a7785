"""Following a demo or a test-bed from another program."""

import http.client
import logging
import urllib.error
import urllib.request
from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from gridtwin.dashboard.subscribers import CONTENT_TYPE, HEAD, PATH, QUIET_S, Message
from gridtwin.errors import GridtwinError, InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.formats.tables.output import STATES, state_columns
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.events import GridEvent, decode_event
from gridtwin.phasors.fleet_records import decode_fleet
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.result_records import decode_result

if TYPE_CHECKING:
    import pandas as pd

JSON_VERSION = 1
_PATIENCE_S = 15 * QUIET_S
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Update:
    """Either an estimate or an event."""

    run: str
    time_ns: int
    fleet: Fleet
    estimate: Estimate | None = None
    event: GridEvent | None = None

    def to_pandas(self) -> "pd.DataFrame":
        """The main estimate with a row for each bus, as `estimate` writes it; or the event."""
        import pandas as pd

        if self.event:
            return pd.DataFrame([self.event.as_json()])
        return self._table().to_pandas()

    def as_json(self) -> dict[str, Any]:
        head = {"version": JSON_VERSION, "run": self.run}
        if self.estimate is None:
            return head | {"type": "event"} | (self.event.as_json() if self.event else {})
        estimate, time = self.estimate, np.datetime64(self.time_ns, "ns")
        return head | {
            "type": "estimate",
            "time": np.datetime_as_string(time, "us", "UTC"),
            "estimator": next(iter(estimate.states)),
            "verdict": estimate.check.verdict.name.lower(),
            "frequency_hz": estimate.snapshot.frequency_hz,
            "distrusted": [self.fleet.channel_label(row) for row in estimate.main.distrusted],
            **self._table().drop_columns("time").to_pydict(),
        }

    def _table(self) -> Any:
        states = [self.estimate.main] if self.estimate else []
        return pa.table(state_columns(self.fleet.network, np.array([self.time_ns]), states), STATES)


def open_subscription(address: str) -> tuple[Fleet, Generator[Update]]:
    """Whatever the twin publishes once this has returned is among the updates."""
    if not address.startswith(("http://", "https://")):
        raise InputError(f"{address!r} is not a page's address, such as http://127.0.0.1:8050.")
    messages = _messages(address)
    _, record = next(messages)
    fleet = decode_fleet(record)
    return fleet, _updates(fleet, messages)


def _updates(fleet: Fleet, messages: Generator[tuple[bytes, bytes]]) -> Generator[Update]:
    for kind, record in messages:
        if kind == Message.RESULT and (result := decode_result(record, fleet)).estimate:
            time_ns = slot_time_ns(result.estimate.snapshot.slot, fleet.rate_hz)
            yield Update(result.receipt.run, time_ns, fleet, result.estimate)
        elif kind == Message.EVENT:
            run, event = decode_event(record)
            yield Update(run, event.start_ns, fleet, event=event)
        elif kind == Message.SKIPPED:
            _log.warning(
                "%d records were skipped: this reader, or the page, is behind.", int(record)
            )


def _messages(address: str) -> Generator[tuple[bytes, bytes]]:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(address.rstrip("/") + PATH, timeout=_PATIENCE_S) as response:
            if response.headers.get_content_type() != CONTENT_TYPE:
                raise InputError(f"{address} is not the page of this version of gridtwin.")
            while head := response.read(HEAD.size):
                kind, size = HEAD.unpack(head)
                yield kind, response.read(size)
    except urllib.error.HTTPError as error:
        said = error.read(200).decode(errors="replace")
        raise GridtwinError(f"{address} refuses a subscription: {said}") from None
    except urllib.error.URLError as error:
        raise GridtwinError(f"No twin answers at {address}: {error.reason}.") from None
    except (http.client.InvalidURL, ValueError) as error:
        raise InputError(f"{address!r} is not a page's address: {error}.") from None
    except (OSError, http.client.HTTPException) as error:
        raise GridtwinError(f"The stream from {address} broke off: {error!r}.") from None
