"""The records of the model topic.

A calibration is large and seldom changes, so it travels only when it has changed, and in every
tenth record for those who join later. The others name it by the revision that first had it.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.live_model import LiveModel, Progress, Recent
from gridtwin.phasors.nested import decoding_nested, encode_nested
from gridtwin.phasors.wire import Kind, Unpacker, check_run

REPEAT_EVERY = 10
_RUNS_KEPT = 64


@dataclass(frozen=True, eq=False)
class ModelRecord:
    model: LiveModel
    case: str
    """The fingerprint of the network that its calibration corrects."""
    calibrated_at: int | None


class ModelEncoder:
    def __init__(self) -> None:
        self._sent: dict[str, tuple[Calibration | None, int, int]] = {}
        """By run: the calibration, its first revision, and the records since it was last sent."""

    def encode(self, model: LiveModel, fleet: Fleet) -> bytes:
        calibration, first, since = self._sent.pop(model.run, (None, 0, 0))
        if model.calibration is not calibration:
            first, since = model.revision, 0
        self._sent[model.run] = model.calibration, first, (since + 1) % REPEAT_EVERY
        self._sent = dict(list(self._sent.items())[-_RUNS_KEPT:])
        sent = replace(model, calibration=None) if since else model
        record = ModelRecord(sent, fleet.network.fingerprint, first if model.calibration else None)
        return encode_nested(Kind.MODEL, fleet, record)


def decode_model(data: bytes, fleet: Fleet) -> ModelRecord:
    Unpacker(data, fleet, Kind.MODEL)
    parts = (ModelRecord, LiveModel, Calibration, Recent, Progress)
    with decoding_nested(data, parts, "model of this fleet") as found:
        record: ModelRecord = found
        model, network, channels = record.model, fleet.network, len(fleet.channels)
        check_run(model.run)
        rows = [(model.distrusted, channels), (model.open_branches, len(network.branches))]
        rows.append((model.progress.marked_open, len(network.branches)))
        sound = all(one.dtype == np.int64 and ((one >= 0) & (one < end)).all() for one, end in rows)
        if recent := model.recent:
            states = (recent.voltage_pu, recent.sigma_pu, recent.injection_pu)
            sound &= all(one.shape == (len(network.buses),) for one in states)
            sound &= [one.dtype for one in states] == [np.complex128, np.float64, np.complex128]
        sound &= model.calibration is None or model.calibration.fits(network, channels)
        if not (sound and isinstance(model.revision, int)):
            raise ValueError("its arrays are of other sizes or types")
    return record
