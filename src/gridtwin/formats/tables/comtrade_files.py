"""COMTRADE recordings of phasors, read by `comtrade`, as the columns of a wide table.

In the phasor schema of IEEE C37.111-2013, two analog channels share an identifier, and the last
letter of their phase says which part each is: m and a, or r and i.
"""

import struct
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import comtrade
import numpy as np
import pyarrow as pa

from gridtwin.errors import InputError
from gridtwin.formats.tables.times import STANDARD_RATES_HZ
from gridtwin.textio.text import MAX_WHOLE_BYTES, is_file

SUFFIXES = (".cfg", ".cff")
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}


def comtrade_columns(path: Path) -> dict[str, Any]:
    record = _load(path)
    seconds = np.asarray(record.time, np.float64)
    if len(seconds) > 1 and np.median(np.diff(seconds)) < 0.9 / STANDARD_RATES_HZ[-1]:
        raise InputError(
            f"{path} holds {1 / np.median(np.diff(seconds)):,.0f} samples a second, so waveforms "
            "and not phasors. Export the recorder's phasors instead."
        )
    start_us = (record.start_timestamp - datetime(1970, 1, 1)) // timedelta(microseconds=1)
    times_us = start_us + np.rint(1e6 * seconds).astype(np.int64)
    columns = {"time": pa.array(times_us, pa.timestamp("us"))}
    identifiers = [channel.name for channel in record.cfg.analog_channels]
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        name, unit, phase = channel.name.strip(), channel.uu.strip(), channel.ph.strip()
        if identifiers.count(channel.name) > 1 and phase[-1:].lower() in _PARTS:
            several = identifiers.count(channel.name) > 2
            name = f"{name} {phase[:-1] * several} {_PARTS[phase[-1].lower()]}"
        if (name := f"{' '.join(name.split())} [{unit}]".removesuffix(" []")) in columns:
            raise InputError(f"{path} has two channels {name!r}. Give each a name of its own.")
        secondary = channel.pors.upper() == "S" and unit.upper() in ("V", "KV", "A", "KA")
        ratio = channel.primary / channel.secondary if secondary and channel.secondary else 1
        columns[name] = pa.array(ratio * np.asarray(values, np.float64))
    return columns


def _load(path: Path) -> Any:
    data = path.with_suffix(".DAT" if path.suffix.isupper() else ".dat")
    if path.suffix.lower() == ".cfg" and not is_file(data):
        raise InputError(f"{path} needs its data file {data.name} beside it.")
    if max(one.stat().st_size for one in (path, data) if is_file(one)) > MAX_WHOLE_BYTES:
        raise InputError(f"{path} holds over {MAX_WHOLE_BYTES >> 20} MB. Cut it into parts.")
    try:
        return comtrade.load(str(path), use_double_precision=True, ignore_warnings=True)
    except (ValueError, LookupError, TypeError, struct.error, comtrade.ComtradeError) as error:
        raise InputError(f"{path} is not a readable COMTRADE file: {error}.") from error
