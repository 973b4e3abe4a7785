"""Times in tables, as Unix nanoseconds. A time without a zone is UTC."""

import re
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.phasors.frames import NANOSECONDS
from gridtwin.textio.sheet import plain

LEAP_SECOND = -1
"""Stands for a time in the 61st second of a minute, which Unix time has no place for."""
TICK_NS = 100
TIME_UNITS_NS = {
    **dict.fromkeys(("h", "hours"), 3600 * NANOSECONDS),
    **dict.fromkeys(("min", "minutes"), 60 * NANOSECONDS),
    **dict.fromkeys(("s", "sec", "secs", "seconds"), NANOSECONDS),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1_000_000),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1000),
    "ticks": TICK_NS,
    **dict.fromkeys(("ns", "nanoseconds"), 1),
}
DATE_ORDERS = ("dmy", "mdy")
STANDARD_RATES_HZ = (1, 2, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)

_END_NS = 7_258_118_400 * NANOSECONDS
_THIS_CENTURY_NS = (946_684_800 * NANOSECONDS, 4_102_444_800 * NANOSECONDS)
_TICKS_AT_1970 = (621_355_968_000_000_000, 116_444_736_000_000_000)
"""As .NET counts them from the year 1, and Windows from 1601."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER = re.compile(r"\d+(?:[.,]\d*)?(?:[eE][-+]?\d{1,3})?")
_SEPARATED = re.compile(r"\d{1,3}(?:([,. ])\d{3})(?:\1\d{3}){2,}(?:[.,]\d+)?")
_STAMP = re.compile(
    r"(?P<date>.+?)[T _,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
_REMEDY = "Write times as 2024-01-31T12:00:00.020Z, or as Unix seconds, ms or ns"
_REEXPORT = (
    "Export the table again without opening it in a spreadsheet, or import the times as text"
)


def parse_time(cell: str, unit_ns: int | None = None, order: str = "") -> int:
    """The time in a cell. A ValueError says what is wrong with it."""
    text = plain(cell)
    if not text:
        raise ValueError("the time is empty, and every row needs one")
    if separated := _SEPARATED.fullmatch(text):
        text = text.replace(separated[1], "")
    if _NUMBER.fullmatch(text):
        time_ns = _unix_time(text, unit_ns)
    elif stamp := _STAMP.fullmatch(text):
        if stamp["second"] == "60":
            return LEAP_SECOND
        time_ns = _calendar_time(stamp, order)
    elif re.fullmatch(r"\d\d?:\d\d[.,]\d", text):
        raise ValueError(
            f"{text!r} is a time that a spreadsheet has cut to minutes and tenths. {_REEXPORT}"
        )
    elif re.fullmatch(r"\d\d?:\d\d[\d:.,]*", text):
        raise ValueError(f"{text!r} has no date. Add a date column. Or: {_REMEDY}")
    else:
        raise ValueError(f"{text[:40]!r} is not a date with a time. {_REMEDY}")
    if not 0 <= time_ns < _END_NS:
        raise ValueError(f"{text!r} is not between 1970 and 2200. {_REMEDY}")
    return time_ns


def format_times(time_ns: IntArray, resolution_ns: int) -> list[str]:
    """ISO 8601 in UTC, with as many groups of three decimals as the resolution needs."""
    times = time_ns.astype("datetime64[ns]")
    if resolution_ns % 1_000_000 == 0:
        return list(np.datetime_as_string(times, "ms", "UTC"))
    return list(np.datetime_as_string(times, "ns" if resolution_ns % 1000 else "us", "UTC"))


def slots_at(time_ns: IntArray, rate_hz: int) -> IntArray:
    """The nearest slots. Seconds and fractions are kept apart, because ns × rate overflows."""
    seconds, fraction_ns = np.divmod(time_ns, NANOSECONDS)
    return np.asarray(seconds * rate_hz + (fraction_ns * rate_hz + NANOSECONDS // 2) // NANOSECONDS)


def jitter_allowed_ns(rate_hz: int) -> int:
    """How far a stamp may be from its slot: recorders round and truncate to milliseconds."""
    return min(2_500_000, NANOSECONDS // (4 * rate_hz))


def fits_rate(time_ns: IntArray, rate_hz: int) -> bool:
    """Whether every time lies on a slot of this rate."""
    phase = time_ns % NANOSECONDS * rate_hz % NANOSECONDS
    return bool(
        np.all(np.minimum(phase, NANOSECONDS - phase) <= jitter_allowed_ns(rate_hz) * rate_hz)
    )


def _unix_time(text: str, unit_ns: int | None) -> int:
    value = Decimal(text.replace(",", "."))
    last_digit = int(value.as_tuple().exponent)
    for zero in _TICKS_AT_1970 if unit_ns in (None, TICK_NS) and last_digit <= 0 else ():
        # As nanoseconds, this century's ticks would be from before there were PMUs.
        first_ns, end_ns = (0, _END_NS) if unit_ns else _THIS_CENTURY_NS
        if first_ns <= (value - zero) * TICK_NS < end_ns:
            return round(value - zero) * TICK_NS
    if unit_ns is None:
        if 36_526 <= value < 73_051 and last_digit < -6:
            raise ValueError(f"{text!r} is a spreadsheet's count of days. {_REMEDY}")
        unit_ns = next((unit for unit in (10**9, 10**6, 10**3) if value * unit < 10**20), 1)
    if last_digit > 0 and 10**last_digit * unit_ns > 100 * NANOSECONDS:
        raise ValueError(f"{text!r} is a time that a spreadsheet has rounded. {_REEXPORT}")
    # Unix seconds have usually been through a double, whose digits end near the microsecond.
    noise_ns = 1000 if unit_ns >= NANOSECONDS else 1
    return round(value * unit_ns / noise_ns) * noise_ns


def _calendar_time(stamp: re.Match[str], order: str) -> int:
    hour = int(stamp["hour"])
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "PM")
    year, month, day = _date(stamp["date"], order)
    try:
        moment = datetime(year, month, day, hour, int(stamp["minute"]), int(stamp["second"] or 0))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{stamp[0]!r} is not a time: {error}") from error
    seconds = (moment - datetime(1970, 1, 1)) // timedelta(seconds=1)
    if stamp["sign"]:
        zone_s = 3600 * int(stamp["zone_hour"]) + 60 * int(stamp["zone_minute"] or 0)
        seconds -= zone_s if stamp["sign"] == "+" else -zone_s
    return seconds * NANOSECONDS + int((stamp["fraction"] or "").ljust(9, "0")[:9])


def _date(text: str, order: str) -> tuple[int, int, int]:
    if found := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text) or re.fullmatch(
        r"(\d{4})(\d\d)(\d\d)", text
    ):
        return int(found[1]), int(found[2]), int(found[3])
    if found := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", text):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        if order == "dmy" or (not order and (found[2] == "." or first > 12 or first == second)):
            return year, second, first
        if order or second > 12:
            return year, first, second
        raise ValueError(f"{text!r} could be day/month or month/day. Give --time dmy or --time mdy")
    words = re.findall(r"[a-z]+", text.casefold())
    numbers = sorted(re.findall(r"\d+", text), key=len)
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    if len(months) == 1 and len(numbers) == 2 and len(numbers[1]) == 4:
        return int(numbers[1]), months[0], int(numbers[0])
    raise ValueError(f"{text[:40]!r} is not a date with a four-digit year. {_REMEDY}")
