"""What is known of a case's and a fleet's errors, beyond what the fleet file says."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from gridtwin.fleet.calibration_files import read_calibration
from gridtwin.fleet.channels import USUAL_NOISE, USUAL_NOISE_FLOOR_PU
from gridtwin.fleet.fleet import DEFAULT_VARIANCE, Fleet
from gridtwin.fleet.spread import sigma_of
from gridtwin.textio.documents import Section, validate


class Accuracy(Section):
    """A tolerance is a limit that 95% of the values keep."""

    case_tolerance_percent: Annotated[float, Field(ge=0, le=50)] | None = None
    """Of each branch's r, x and b."""
    instrument_tolerance_percent: Annotated[float, Field(ge=0, le=20)] | None = None
    """Of each channel for which the fleet states none: its ratio, and its phase in centiradians."""
    calibration: Path | None = None

    def of(self, fleet: Fleet) -> Fleet:
        if self.case_tolerance_percent is not None:
            fleet = replace(fleet, case_sigma=sigma_of(self.case_tolerance_percent))
        if self.instrument_tolerance_percent is not None:
            fleet = _with_instruments(fleet, sigma_of(self.instrument_tolerance_percent))
        if self.calibration is not None:
            fleet = replace(fleet, calibration=read_calibration(self.calibration, fleet))
        return fleet


def accuracy_of(
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
) -> Accuracy:
    values = (case_tolerance_percent, instrument_tolerance_percent, calibration)
    return validate(Accuracy, dict(zip(Accuracy.model_fields, values, strict=True)), "Refused")


def _with_instruments(fleet: Fleet, sigma: float) -> Fleet:
    """The default noise stands for every error at once, and gives way to a real PMU's."""
    channels, count = fleet.channels, len(fleet.channels)
    stated = np.full((count, 2), np.nan) if channels.sigma_gain is None else channels.sigma_gain
    share = np.zeros(count) if channels.noise_share is None else channels.noise_share
    usual = np.isclose(channels.sigma_magnitude_pu**2, DEFAULT_VARIANCE, atol=0, rtol=1e-4)
    usual &= np.isclose(channels.sigma_angle_rad**2, DEFAULT_VARIANCE, atol=0, rtol=1e-4)
    channels = replace(
        channels,
        sigma_magnitude_pu=np.where(usual, USUAL_NOISE_FLOOR_PU, channels.sigma_magnitude_pu),
        sigma_angle_rad=np.where(usual, USUAL_NOISE, channels.sigma_angle_rad),
        noise_share=np.where(usual, USUAL_NOISE, share),
        sigma_gain=np.where(np.isnan(stated), sigma, stated),
    )
    return replace(fleet, channels=channels)
