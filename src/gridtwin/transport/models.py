"""Following the model topic."""

import threading
from collections.abc import Callable

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.model_records import decode_model
from gridtwin.phasors.model_shelf import MODELS_KEPT, ModelShelf
from gridtwin.phasors.wire import RecordError, fingerprint_of
from gridtwin.transport.reader import PartitionReader
from gridtwin.troubles import Troubles

REVISION_HEADER = "gridtwin.model.1"
"""On a result: the revision of the live model that made it, in decimal digits."""
_FEW = 4


class ModelFollower:
    """Any thread may have it catch up, with a reader of its own."""

    def __init__(
        self, fleet_of: Callable[[bytes | None], Fleet | None], troubles: Troubles
    ) -> None:
        self.shelf = ModelShelf()
        self._fleet_of, self._troubles = fleet_of, troubles
        self._position, self._lock = 0, threading.Lock()

    def catch_up(self, reader: PartitionReader) -> None:
        """It does not wait for a broker that is away."""
        ends = reader.ends("model", [0])
        with self._lock:
            if not ends or ends[0] == self._position:
                return
            # Nearly always a model or two are new, and the broker need not be asked what it holds.
            following = self._position and 0 < ends[0] - self._position <= _FEW
            held = range(self._position, ends[0]) if following else reader.bounds("model", 0)
            start = self._position if self._position in held else held.start
            for record in reader.read("model", 0, range(start, held.stop)[-MODELS_KEPT:]):
                try:
                    if fleet := self._fleet_of(fingerprint_of(record.value)):
                        self.shelf.add_record(fleet, decode_model(record.value, fleet))
                except RecordError as error:
                    words = f"Passed over record {record.offset} of the model topic. {error}"
                    self._troubles.note("model", words)
            self._position = held.stop
