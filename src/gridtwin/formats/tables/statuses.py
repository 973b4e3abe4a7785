"""Columns that say whether a row's values are good."""

import re
from collections.abc import Sequence

import numpy as np

from gridtwin.formats.c37118.clock import MAX_TIME_ERROR_US, time_error_us
from gridtwin.formats.c37118.messages import Stat
from gridtwin.textio.sheet import NO_VALUE, column_key, plain

GOOD, BAD, UNKNOWN = range(3)
_COLUMN = re.compile(r"(?:(?P<owner>.+?)_)??(?:status|stat|quality)(?:_?(?:flags?|word))?")
_GOOD = re.compile(r"(?:good|ok|valid|normal|observed|inferred|unobservable)\b")
_BAD = re.compile(r"bad|invalid|error|suspect|uncertain|questionable|unsync|missing|fail")
_HEX = re.compile(r"0x([\da-f]{1,8})|((?=0|.*[a-f])[\da-f]{4})")
_UNUSABLE = Stat.ABSENT | Stat.PMU_ERROR | Stat.UNSYNCHRONISED | Stat.SORTED_BY_ARRIVAL


def status_owners(names: Sequence[str]) -> dict[int, str]:
    """For each status column, how the signals that it speaks of begin; empty for all."""
    found = (_COLUMN.fullmatch(column_key(name)) for name in names)
    return {
        index: f"{one['owner']}_" if one["owner"] else "" for index, one in enumerate(found) if one
    }


def judge_status(cell: str) -> int:
    """A number is C37.118's STAT word, and counts as it does in a stream."""
    text = plain(cell).casefold()
    if digits := _HEX.fullmatch(text):
        stat = int(digits[1] or digits[2], 16)
    elif digits := re.fullmatch(r"(\d{1,10})(?:[.,]0*)?", text):
        stat = int(digits[1])
    else:
        return (
            GOOD if text in NO_VALUE or _GOOD.match(text) else BAD if _BAD.match(text) else UNKNOWN
        )
    error_us = time_error_us(np.array([stat]), np.zeros(1, np.int64))[0]
    return BAD if stat & _UNUSABLE.value or error_us > MAX_TIME_ERROR_US else GOOD
