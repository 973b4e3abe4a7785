"""Where what is learnt goes: topics in the test-bed, and a shelf and a file in the demo."""

import logging
from collections.abc import Callable
from pathlib import Path

from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.memory import Memory, decode_memory, encode_memory
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.model_records import ModelEncoder
from gridtwin.phasors.wire import RecordError, fingerprint_of
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.reader import PartitionReader
from gridtwin.troubles import Troubles

_log = logging.getLogger(__name__)


class TopicKeeper:
    """The `learnt` topic is compacted, and keeps the last memory of each fleet for good."""

    def __init__(self, outbox: Outbox, reader: PartitionReader) -> None:
        self._outbox, self._encoder = outbox, ModelEncoder()
        records = reader.read("learnt", 0, reader.bounds("learnt", 0))
        self._memories = {fingerprint_of(record.value): record.value for record in records}

    def publish(self, fleet: Fleet, model: LiveModel) -> None:
        self._outbox.send("model", 0, model.run.encode(), self._encoder.encode(model, fleet))

    def keep(self, fleet: Fleet, memory: Memory) -> None:
        self._memories[fleet.fingerprint] = data = encode_memory(memory, fleet)
        self._outbox.send("learnt", 0, fleet.fingerprint.hex().encode(), data)
        self._outbox.flush()

    def recall(self, fleet: Fleet) -> Memory | None:
        return _decoded(self._memories.get(fleet.fingerprint), fleet, "the learnt topic")


class FileKeeper:
    def __init__(
        self, folder: Path, publish: Callable[[Fleet, LiveModel], None], troubles: Troubles
    ) -> None:
        self._folder, self._publish, self._troubles = folder, publish, troubles

    def publish(self, fleet: Fleet, model: LiveModel) -> None:
        self._publish(fleet, model)

    def keep(self, fleet: Fleet, memory: Memory) -> None:
        path = self._path(fleet)
        try:
            path.with_suffix(".new").write_bytes(encode_memory(memory, fleet))
            path.with_suffix(".new").replace(path)
        except OSError as error:
            self._troubles.note(
                "learnt", f"What is learnt is not kept in {path}: {error.strerror}."
            )

    def recall(self, fleet: Fleet) -> Memory | None:
        path = self._path(fleet)
        return _decoded(path.read_bytes() if path.is_file() else None, fleet, path)

    def _path(self, fleet: Fleet) -> Path:
        return self._folder / f"{fleet.fingerprint.hex()}.learnt"


def _decoded(data: bytes | None, fleet: Fleet, origin: object) -> Memory | None:
    try:
        return None if data is None else decode_memory(data, fleet)
    except RecordError as error:
        _log.warning("Learning afresh, because %s cannot be read. %s", origin, error)
        return None
