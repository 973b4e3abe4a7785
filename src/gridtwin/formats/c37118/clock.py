"""From a stream's time stamps to slots."""

from gridtwin.formats.c37118.messages import Configuration, Stamp, TimeQuality

_DAY_S = 86_400
_LEAP = TimeQuality.LEAP_PENDING | TimeQuality.LEAP_OCCURRED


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
        inserts = not stamp.quality & TimeQuality.LEAP_DELETES
        if inserts and flags == TimeQuality.LEAP_PENDING and stamp.second % _DAY_S == 0:
            return True
        if last is not None and last.second == stamp.second:
            was_pending = last.quality & _LEAP == TimeQuality.LEAP_PENDING
            # 'Occurred' stays set for a day, so only the second after 'pending' can be a repeat.
            if was_pending and (
                flags != TimeQuality.LEAP_PENDING or stamp.fraction <= last.fraction
            ):
                return True
        self._last = stamp
        return False
