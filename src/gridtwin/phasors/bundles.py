"""Many slots in one record, column by column, for streams faster than any PMU."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS, Frames
from gridtwin.phasors.records import (
    MAX_MAGNITUDE_PU,
    FramesRecord,
    Sender,
    Tick,
    check_size,
    check_slot,
    check_stamp,
    checked,
    decode_record,
    pack_sender,
    unpack_sender,
)
from gridtwin.phasors.result_records import check_times, decode_truth
from gridtwin.phasors.wire import Kind, Packer, RecordError, Unpacker, check_run, kind_of


class GivenUp(NamedTuple):
    """As the header of a tick."""

    stamp_ns: int
    slot: int
    pmus: IntArray


@dataclass(frozen=True, eq=False)
class Bundle:
    """What a publisher had for one partition, up to its own stamp. The parts share its sender."""

    sender: Sender
    parts: Sequence[FramesRecord]
    given_up: Sequence[GivenUp] = ()
    damage: Sequence[RecordError] = ()
    """What was wrong with each part that could be read, and cannot be used."""


def encode_bundle(bundle: Bundle, fleet: Fleet) -> bytes:
    packer, parts, given_up = Packer(Kind.BUNDLE, fleet), bundle.parts, bundle.given_up
    pack_sender(packer, bundle.sender)
    frames = [part.frames for part in parts]
    packer.array([part.sender.stamp_ns for part in parts], "<i8")
    packer.array([one.slot for one in frames], "<i8")
    packer.array([part.median_slot for part in parts], "<i8")
    packer.array([part.voters for part in parts], "<u4")
    packer.lists([one.pmus for one in frames])
    packer.array(np.concatenate([[], *(one.frequency_hz for one in frames)]), "<f8")
    packer.array(np.concatenate([[], *(one.phasors for one in frames)]), "<c16")
    packer.rows(np.flatnonzero(np.concatenate([[], *(one.breaker_open for one in frames)])))
    packer.array([one.stamp_ns for one in given_up], "<i8")
    packer.array([one.slot for one in given_up], "<i8")
    packer.lists([one.pmus for one in given_up])
    return packer.finish()


def decode_any(data: bytes, fleet: Fleet) -> Bundle | FramesRecord | Tick:
    """Read any record of the frames topic, or raise RecordError."""
    if kind_of(data) != Kind.BUNDLE:
        return decode_record(data, fleet)
    check_size(data)
    unpacker = Unpacker(data, fleet, Kind.BUNDLE)
    sender = unpack_sender(unpacker, fleet)
    stamps = unpacker.array("<i8").tolist()
    columns = [unpacker.array(dtype, len(stamps)).tolist() for dtype in ("<i8", "<i8", "<u4")]
    pmus, bounds = unpacker.joined(len(stamps), len(fleet.pmus))
    frequency_hz = unpacker.array("<f8", len(pmus))
    first = np.append(0, np.diff(fleet.channel_start)[pmus].cumsum())[bounds].tolist()
    phasors = unpacker.array("<c16", first[-1])
    breaker_open = np.zeros(len(phasors), np.bool_)
    breaker_open[unpacker.rows(len(phasors))] = True
    given_up = _unpack_given_up(unpacker, fleet)
    unpacker.finish()

    sound, parts, damage = (np.abs(phasors) < MAX_MAGNITUDE_PU).all(), [], []
    for stamp_ns, slot, median, voters, (a, b), (c, d) in zip(
        stamps, *columns, pairwise(bounds), pairwise(first), strict=True
    ):
        own = Sender(sender.run, sender.publisher, check_stamp(stamp_ns), sender.open_channels)
        frames = Frames(slot, pmus[a:b], phasors[c:d], frequency_hz[a:b], breaker_open[c:d])
        try:
            check_slot(frames, fleet)
            parts.append(FramesRecord(own, frames if sound else checked(frames), median, voters))
        except RecordError as error:
            damage.append(error)
    return Bundle(sender, parts, given_up, damage)


def encode_truths(run: str, truths: Sequence[Truth], fleet: Fleet) -> bytes:
    """Of slots that have the same branches open."""
    packer = Packer(Kind.TRUTHS, fleet)
    packer.text(run)
    packer.array([truth.slot for truth in truths], "<i8")
    packer.array([truth.voltage_pu for truth in truths], "<c8")
    packer.rows(truths[0].open_branches)
    return packer.finish()


def decode_truths(data: bytes, fleet: Fleet) -> list[tuple[str, Truth]]:
    """Read any record of the truth topic: each true state, with its run."""
    if kind_of(data) != Kind.TRUTHS:
        return [decode_truth(data, fleet)]
    unpacker, buses = Unpacker(data, fleet, Kind.TRUTHS), len(fleet.network.buses)
    run, slots = check_run(unpacker.text()), unpacker.array("<i8").tolist()
    check_times(*(slot * NANOSECONDS // fleet.rate_hz for slot in slots))
    voltages = unpacker.array("<c8", len(slots) * buses).astype(np.complex128).reshape(-1, buses)
    opened = unpacker.rows(len(fleet.network.branches))
    unpacker.finish()
    return [(run, Truth(*pair, opened)) for pair in zip(slots, voltages, strict=True)]


def _unpack_given_up(unpacker: Unpacker, fleet: Fleet) -> list[GivenUp]:
    stamps = unpacker.array("<i8").tolist()
    slots = unpacker.array("<i8", len(stamps)).tolist()
    pmus = unpacker.lists(len(stamps), len(fleet.pmus))
    return list(map(GivenUp, map(check_stamp, stamps), slots, pmus))
