"""A source's part in a run: refusing a name that is taken, and saying what it has covered."""

import secrets

from gridtwin.errors import InputError
from gridtwin.phasors.frames import Frames
from gridtwin.producers.source import Arrival
from gridtwin.transport.outbox import Outbox
from gridtwin.transport.runs import Runs, Stint, announce, title


class Claim:
    """A live source may always go on with its fleet's run, since its time has moved on."""

    def __init__(self, runs: Runs, outbox: Outbox, run: str, recorded: bool) -> None:
        self._outbox, self._recorded = outbox, recorded
        self._earlier = runs.stints(run)
        fingerprint = runs.own.fingerprint.hex()
        for other in self._earlier:
            if other.fleet != fingerprint:
                fleet = runs.described(bytes.fromhex(other.fleet))
                described = title(fleet) if fleet else other.fleet
                raise InputError(
                    f"Run {run} is of another fleet: {described}. This is {title(runs.own)}. "
                    "Choose another --run."
                )
        runs.describe_own(outbox, replace=True)
        self._stint = Stint(run=run, publisher=secrets.token_hex(8), fleet=fingerprint)
        self._last_slot: int | None = None

    def admit(self, arrival: Arrival) -> None:
        """Call it before an arrival is published."""
        if not arrival.frames:
            return
        if self._last_slot is None:
            self._begin(list(arrival.frames))
        self._last_slot = arrival.frames[-1].slot

    def end(self) -> None:
        if self._last_slot is not None:
            announce(self._outbox, self._stint.model_copy(update={"last_slot": self._last_slot}))

    def _begin(self, first: list[Frames]) -> None:
        pmus = {pmu for frames in first for pmu in frames.pmus.tolist()}
        for other in self._earlier if self._recorded else ():
            # Sources that run side by side may each bring their own PMUs.
            unfinished = other.last_slot is None and not pmus.isdisjoint(other.pmus)
            if unfinished or first[0].slot <= (other.last_slot or -1):
                raise InputError(
                    f"Run {other.run} may have reached this recording's time already, so its "
                    "frames would count as late or duplicate. Choose another --run."
                )
        self._stint = self._stint.model_copy(update={"pmus": tuple(sorted(pmus))})
        announce(self._outbox, self._stint)
