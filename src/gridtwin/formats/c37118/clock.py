"""From a stream's time stamps to slots, and how far off a device says that they may be."""

import numpy as np

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.formats.c37118.messages import Configuration, Stamp, TimeQuality

_DAY_S = 86_400
# Plain integers: arithmetic on flags takes longer than all else that is done to a frame.
_PENDING, _DELETES = TimeQuality.LEAP_PENDING.value, TimeQuality.LEAP_DELETES.value
_LEAP = _PENDING | TimeQuality.LEAP_OCCURRED.value
MAX_TIME_ERROR_US = 26.0
"""At 60 Hz, the error that alone uses up the standard's 1% of total vector error."""
_PMU_ERROR_US = np.array([0, 0.1, 1, 10, 100, 1e3, 1e4, np.inf])
"""By STAT bits 8 to 6, of which 0 declares nothing."""
_CLOCK_ERROR_US = np.array([0, *(10.0**power for power in range(-3, 8)), *[np.inf] * 4])
"""By the time quality."""
_HOLDOVER_US = np.array([0, 10, 100, np.inf])
"""By STAT bits 5 and 4: a drift of 0.1 ppm, unlocked for up to 100 s, 1,000 s, or longer."""


def time_error_us(stat: IntArray, quality: IntArray) -> FloatArray:
    """The greater of the two declared bounds; without either, what the time unlocked suggests."""
    declared = np.maximum(_PMU_ERROR_US[stat >> 6 & 7], _CLOCK_ERROR_US[quality & 0x0F])
    error_us: FloatArray = np.where(declared > 0, declared, _HOLDOVER_US[stat >> 4 & 3])
    return error_us


def slot_of(stamp: Stamp, configuration: Configuration, rate_hz: int) -> int | None:
    """The frame's slot at the fleet's rate; None if a faster device sent it between two slots."""
    own_hz = configuration.data_rate if configuration.data_rate > 0 else rate_hz
    base = configuration.time_base
    count = stamp.second * own_hz + (2 * stamp.fraction * own_hz + base) // (2 * base)
    slot, between = divmod(count * rate_hz, own_hz)
    return None if between else slot


class LeapSeconds:
    """Finds the frames of an inserted second, whose stamps belong to another second too.

    Some devices stamp it as 23:59:59 again, and others as 00:00:00 ahead of time.
    """

    def __init__(self) -> None:
        self._last: Stamp | None = None

    def is_inserted(self, stamp: Stamp) -> bool:
        flags, last = stamp.quality & _LEAP, self._last
        inserts = not stamp.quality & _DELETES
        if inserts and flags == _PENDING and stamp.second % _DAY_S == 0:
            return True
        if last is not None and last.second == stamp.second:
            was_pending = last.quality & _LEAP == _PENDING
            # 'Occurred' stays set for a day, so only the second after 'pending' can be a repeat.
            if was_pending and (flags != _PENDING or stamp.fraction <= last.fraction):
                return True
        self._last = stamp
        return False
