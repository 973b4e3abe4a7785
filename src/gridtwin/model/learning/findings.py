"""A calibration's findings in plain words."""

import math

import numpy as np

from gridtwin.fleet.calibration import BRANCH_PARAMETERS, CHANNEL_PARAMETERS
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.fitting import Fitted, Parameter, Suspect

PARAMETERS = (*BRANCH_PARAMETERS, *CHANNEL_PARAMETERS)
LEAST_VARIATION, LEAST_POINTS = 0.02, 3
_NAMED_RIVALS = 3


def branch_words(fleet: Fleet, row: int) -> str:
    noun = "transformer" if fleet.network.is_transformer[row] else "line"
    return f"{noun} {fleet.network.branch_label(row)}"


def instrument_words(fleet: Fleet, row: int) -> str:
    return f"the {'VT' if fleet.is_voltage[row] else 'CT'} of the {fleet.channel_label(row)}"


def parameter_words(fleet: Fleet, parameter: Parameter) -> str:
    name = PARAMETERS[parameter.kind]
    if name in BRANCH_PARAMETERS:
        return f"{'the tap' if name == 'tap' else name} of {branch_words(fleet, parameter.row)}"
    return f"the {name} of {instrument_words(fleet, parameter.row)}"


def suspect_words(fleet: Fleet, suspect: Suspect) -> str:
    name, row, over = PARAMETERS[suspect.parameter.kind], suspect.parameter.row, suspect.error > 0
    amount = _amount(100 * suspect.error, 100 * suspect.sigma, "%")
    if name in BRANCH_PARAMETERS:
        side = "above" if over else "below"
        words = f"{parameter_words(fleet, suspect.parameter)} is {amount} {side} the case"
    elif name == "ratio":
        words = f"The {fleet.channel_label(row)} reads {amount} {'high' if over else 'low'}"
    else:
        amount = _amount(math.degrees(suspect.error), math.degrees(suspect.sigma), "°")
        words = f"The {fleet.channel_label(row)} {'leads' if over else 'lags'} by {amount}"
    if not suspect.rivals:
        return words
    named = [parameter_words(fleet, one) for one in suspect.rivals[:_NAMED_RIVALS]]
    named += [f"one of {more} more"] if (more := len(suspect.rivals) - len(named)) else []
    return f"{words}, or else {' or '.join(named)} is wrong: the data cannot tell them apart"


def undecidable_words(fleet: Fleet, fitted: Fitted, branch: int) -> str:
    on_it = np.flatnonzero(fleet.channels.branch == branch)
    line = branch_words(fleet, branch)
    if len(confused := on_it[fitted.undecidable_channels[on_it]]):
        instruments = " and ".join(instrument_words(fleet, row) for row in confused)
        return f"x of {line} and {instruments} cannot be told apart"
    if len(on_it):
        return f"x of {line} is not determined: the voltage across it is too little known"
    return f"x of {line} is not determined: no PMU measures its current"


def too_little(fitted: Fitted) -> str | None:
    if fitted.points >= LEAST_POINTS and fitted.variation >= LEAST_VARIATION:
        return None
    return (
        f"The data vary too little to tell lines from instruments: a typical current moves by "
        f"{fitted.variation:.1%} over {fitted.points} operating point(s)."
    )


def _amount(value: float, sigma: float, unit: str) -> str:
    """To the first digit of σ."""
    digits = min(max(-math.floor(math.log10(max(sigma, 1e-9))), 0), 4)
    return f"{abs(value):.{digits}f}{unit} ± {sigma:.{digits}f}{unit}"
