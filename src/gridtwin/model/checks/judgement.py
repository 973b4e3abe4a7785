"""What a few seconds of data say against a fleet's mapping, its instruments and the case."""

import cmath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.calibration import BRANCH_PARAMETERS
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.checks.diagnosis import Finding, mistakes
from gridtwin.model.learning.findings import PARAMETERS, suspect_words
from gridtwin.model.learning.fitting import Suspect, calibrate_points, check_size
from gridtwin.model.learning.points import POINTS, affordable, points_of
from gridtwin.phasors.frames import MISSING, Snapshot


@dataclass(frozen=True)
class Judgement:
    findings: list[Finding]
    """In the order of the channels."""
    branches: list[str]
    instants: int


def judge(fleet: Fleet, snapshots: Sequence[Snapshot]) -> Judgement:
    """With a calibration, only what it has not put right counts."""
    if fleet.correction is not None:
        snapshots = [replace(one, phasors=one.phasors * fleet.correction) for one in snapshots]
        fleet = replace(fleet, network=fleet.best_network, calibration=None)
    gross = mistakes(fleet, snapshots)
    findings, branches = {one.channel: one for one in gross.findings}, []
    unexplained = np.isin(np.arange(len(gross.factors)), list(findings)) & (gross.factors == 1)
    undone = np.where(unexplained, MISSING, 1 / gross.factors)
    sound = (replace(one, phasors=one.phasors * undone) for one in snapshots)
    # Data that fit no state at all have their findings already.
    with suppress(InputError):
        check_size(fleet.network)
        points = points_of(fleet, sound, max(affordable(fleet) // 2, POINTS[0]))
        fitted = calibrate_points(fleet, points)
        for suspect in fitted.suspects:
            row, text = suspect.parameter.row, suspect_words(fleet, suspect)
            if suspect.parameter.kind < len(BRANCH_PARAMETERS):
                branches.append(text)
            else:
                gain = _gain(suspect, complex(fitted.calibration.gain[row]))
                text = text.removeprefix(f"The {fleet.channel_label(row)} ")
                findings.setdefault(row, Finding(row, "residual", gain, text))
    return Judgement([findings[row] for row in sorted(findings)], branches, gross.instants)


def _gain(suspect: Suspect, fitted: complex) -> complex:
    """The fit shares an error among rivals, and the finding is of this channel alone."""
    if PARAMETERS[suspect.parameter.kind] == "ratio":
        return cmath.rect(1 + suspect.error, cmath.phase(fitted))
    return cmath.rect(abs(fitted), suspect.error)
