"""The latest live models of each run, so that any slot finds the one that holds for it."""

import bisect
from dataclasses import replace
from functools import lru_cache

from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.model_records import ModelRecord

MODELS_KEPT = 120
_RUNS_KEPT = 16

_Key = tuple[bytes, str, str]
"""The fingerprints of a fleet and of its case, and a run."""


@lru_cache(maxsize=4)
def _with(fleet: Fleet, calibration: Calibration) -> Fleet:
    return replace(fleet, calibration=calibration)


class ModelShelf:
    """One thread adds, and any may read: what it holds is replaced, never changed."""

    def __init__(self) -> None:
        self._models: dict[_Key, tuple[LiveModel, ...]] = {}
        self._calibrated_at: dict[_Key, int | None] = {}

    def add(self, fleet: Fleet, model: LiveModel) -> None:
        """It takes the place of any that held from its slot or later."""
        key = fleet.fingerprint, fleet.network.fingerprint, model.run
        earlier = (one for one in self._models.get(key, ()) if one.revision < model.revision)
        others = [(other, held) for other, held in self._models.items() if other != key]
        self._models = dict([*others, (key, (*earlier, model)[-MODELS_KEPT:])][-_RUNS_KEPT:])

    def add_record(self, fleet: Fleet, record: ModelRecord) -> None:
        """One that is of another case, or names a calibration not yet seen, is of no use."""
        model, key = record.model, (fleet.fingerprint, record.case, record.model.run)
        if record.case != fleet.network.fingerprint:
            return
        if record.calibrated_at is not None:
            if self._calibrated_at.get(key) == record.calibrated_at:
                # The very same object, by which estimators know that nothing has changed.
                model = replace(model, calibration=self._models[key][-1].calibration)
            elif model.calibration is None:
                return
        self.add(fleet, model)
        known = self._calibrated_at | {key: record.calibrated_at}
        self._calibrated_at = {one: known[one] for one in self._models if one in known}

    def calibrated(self, fleet: Fleet, run: str, slot: int | None = None) -> Fleet:
        """The fleet as that slot was estimated. One that is no longer held gets the oldest."""
        held = self._models.get((fleet.fingerprint, fleet.network.fingerprint, run), ())
        model = self.at(fleet, run, slot) or (held[0] if len(held) == MODELS_KEPT else None)
        return _with(fleet, model.calibration) if model and model.calibration else fleet

    def at(self, fleet: Fleet, run: str, slot: int | None = None) -> LiveModel | None:
        """Without a slot, the latest."""
        if not self._models:
            return None
        held = self._models.get((fleet.fingerprint, fleet.network.fingerprint, run), ())
        count = len(held) if slot is None else bisect.bisect(held, slot, key=lambda m: m.revision)
        return held[count - 1] if count else None
