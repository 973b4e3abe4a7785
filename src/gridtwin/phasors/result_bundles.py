"""Several results of one partition in one record, column by column. docs/formats.md has the layout.

A column is converted and checked once for all of them, and each result gets its row.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Check, Estimate, State
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.result_records import (
    REASONS,
    VERDICTS,
    check_names,
    check_receipt,
    check_statuses,
    check_times,
    check_verdict,
    decode_receipt,
    decode_result,
    encode_result,
    reasons_of,
)
from gridtwin.phasors.results import Receipt, Result
from gridtwin.phasors.wire import Kind, Packer, Reason, RecordError, Unpacker, check_run, kind_of

MOST_RESULTS = 64
_MOST_BUSES = 4096
"""Of all the results in a record together. Past that, their values cost more than a record does."""
_LEAST_RESULTS = 3
"""Fewer are cheaper one by one."""


def bundled(results: Sequence[Result], fleet: Fleet) -> Iterator[Sequence[Result]]:
    """The results in groups that can share a record. Those of a partition keep their order."""
    most = max(min(_MOST_BUSES // len(fleet.network.buses), MOST_RESULTS), 1)
    for _, alike in groupby(sorted(results, key=lambda one: one.receipt.partition), _shape):
        waiting = list(alike)
        for start in range(0, len(waiting), most):
            group = waiting[start : start + most]
            worthy = len(group) >= _LEAST_RESULTS and group[0].estimate
            yield from [group] if worthy else ([one] for one in group)


def encode_results(results: Sequence[Result], fleet: Fleet) -> bytes:
    """One of the groups that `bundled` gives."""
    if len(results) == 1:
        return encode_result(results[0], fleet)
    packer = Packer(Kind.RESULTS, fleet)
    _pack_receipts(packer, [result.receipt for result in results])
    packer.array([(result.closed_ns, result.published_ns) for result in results], "<i8")
    _pack_estimates(packer, [result.estimate for result in results if result.estimate])
    return packer.finish()


def decode_results(data: bytes, fleet: Fleet) -> list[Result]:
    """Read any record of the estimates topic, or raise RecordError."""
    if kind_of(data) != Kind.RESULTS:
        return [decode_result(data, fleet)]
    unpacker = Unpacker(data, fleet, Kind.RESULTS)
    slots, receipts = _unpack_receipts(unpacker, fleet)
    times_ns = unpacker.array("<i8", 2 * len(slots)).tolist()
    check_times(*times_ns)
    estimates = _unpack_estimates(unpacker, slots, fleet)
    unpacker.finish()
    return list(map(Result, receipts, estimates, times_ns[::2], times_ns[1::2]))


def decode_receipts(data: bytes, fleet: Fleet) -> list[Receipt]:
    """Read only the beginning of such a record."""
    if kind_of(data) != Kind.RESULTS:
        return [decode_receipt(data, fleet)]
    return _unpack_receipts(Unpacker(data, fleet, Kind.RESULTS), fleet)[1]


def _shape(result: Result) -> object:
    """What a record says only once. Its header names the live model."""
    receipt, estimate = result.receipt, result.estimate
    if estimate is None:
        return None
    model, states = estimate.snapshot.model, estimate.states
    sigmas = [state.sigma_pu is None for state in states.values()]
    names = *receipt.publishers, *estimate.stage_ms, None, *states
    return receipt.partition, receipt.run, model and model.revision, names, sigmas


def _pack_receipts(packer: Packer, receipts: Sequence[Receipt]) -> None:
    packer.text(receipts[0].run)
    packer.array([one.slot or 0 for one in receipts], "<i8")
    packer.array([receipts[0].partition], "<u4")
    numbers = [(r.offset, r.resume_offset, r.first_arrival_ns, r.wait_end_ns) for r in receipts]
    packer.array(numbers, "<i8")
    packer.array(list(receipts[0].publishers), "<u8")
    packer.array([stamp for one in receipts for stamp in one.publishers.values()], "<i8")
    packer.array([one.arrival_ms for one in receipts], "<f4")
    packer.lists([rows for one in receipts for rows in (one.late, one.duplicate, one.rejected)])
    counts = np.zeros((len(receipts), len(REASONS)), np.uint32)
    for row, one in enumerate(receipts):
        if one.reasons:
            counts[row] = [one.reasons.get(reason, 0) for reason in REASONS]
    packer.array(counts, "<u4")


def _unpack_receipts(unpacker: Unpacker, fleet: Fleet) -> tuple[list[int], list[Receipt]]:
    run, slots = check_run(unpacker.text()), unpacker.array("<i8").tolist()
    if not 0 < (count := len(slots)) <= MOST_RESULTS:
        raise RecordError(
            Reason.MALFORMED, f"The record has {count} results, not 1 to {MOST_RESULTS}."
        )
    (partition,) = unpacker.array("<u4", 1).tolist()
    offsets, resumes, firsts_ns, ends_ns = _table(unpacker, "<i8", count, 4).T.tolist()
    publishers = unpacker.array("<u8").tolist()
    stamps = _table(unpacker, "<i8", count, len(publishers)).tolist()
    arrival_ms = _table(unpacker, "<f4", count, len(fleet.pmus)).astype(np.float64)
    pmus = unpacker.lists(3 * count, len(fleet.pmus))
    reasons = _table(unpacker, "<u4", count, len(REASONS)).tolist()
    check_times(
        *firsts_ns, *(slot * NANOSECONDS // fleet.rate_hz for slot in (min(slots), max(slots)))
    )
    check_receipt(zip(offsets, resumes, strict=True), arrival_ms)
    live = (dict(zip(publishers, row, strict=True)) for row in stamps)
    columns = offsets, resumes, live, slots, firsts_ns, ends_ns, arrival_ms
    counts = pmus[::3], pmus[1::3], pmus[2::3], map(reasons_of, reasons)
    return slots, [Receipt(run, partition, *row) for row in zip(*columns, *counts, strict=True)]


def _pack_estimates(packer: Packer, estimates: Sequence[Estimate]) -> None:
    snapshots, checks = [one.snapshot for one in estimates], [one.check for one in estimates]
    packer.array([one.frequency_hz for one in snapshots], "<f8")
    packer.array([(one.chi_square, one.threshold, one.distance_pu) for one in checks], "<f8")
    packer.array([(one.degrees_of_freedom, int(one.verdict)) for one in checks], "<u4")
    packer.array([one.phasors for one in snapshots], "<c8")
    packer.lists([one.open_branches for one in snapshots])
    packer.lists([one.missing_pmus for one in snapshots])
    packer.array([len(estimates[0].stage_ms), len(estimates[0].states)], "u1")
    for stage in estimates[0].stage_ms:
        packer.text(stage)
    packer.array([spent for one in estimates for spent in one.stage_ms.values()], "<f4")
    for name in estimates[0].states:
        states = [one.states[name] for one in estimates]
        packer.text(name)
        packer.array([one.voltage_pu for one in states], "<c8")
        packer.array([one.status for one in states], "u1")
        packer.array([one.sigma_pu for one in states if one.sigma_pu is not None], "<f4")
        packer.lists([rows for one in states for rows in (one.distrusted, one.critical)])
        packer.lists([one.suspect_branches for one in states])


def _unpack_estimates(unpacker: Unpacker, slots: list[int], fleet: Fleet) -> Iterator[Estimate]:
    count = len(slots)
    frequency_hz = unpacker.array("<f8", count).tolist()
    chi_square, threshold, distance_pu = _table(unpacker, "<f8", count, 3).T.tolist()
    freedom, verdicts = _table(unpacker, "<u4", count, 2).T.tolist()
    check_verdict(max(verdicts))
    verdicts = [VERDICTS[verdict] for verdict in verdicts]
    phasors = _table(unpacker, "<c8", count, len(fleet.channels)).astype(np.complex128)
    opened = unpacker.lists(count, len(fleet.network.branches))
    missing = unpacker.lists(count, len(fleet.pmus))
    stage_count, state_count = unpacker.array("u1", 2).tolist()
    stages = [unpacker.text() for _ in range(stage_count)]
    spent_ms = _table(unpacker, "<f4", count, stage_count).tolist()
    states = {unpacker.text(): _unpack_states(unpacker, count, fleet) for _ in range(state_count)}
    check_names(states, stages)
    return map(
        Estimate,
        map(Snapshot, slots, phasors, opened, missing, frequency_hz),
        (dict(zip(states, row, strict=True)) for row in zip(*states.values(), strict=True)),
        map(Check, chi_square, freedom, threshold, verdicts, distance_pu),
        (dict(zip(stages, row, strict=True)) for row in spent_ms),
    )


def _unpack_states(unpacker: Unpacker, count: int, fleet: Fleet) -> Iterator[State]:
    buses = len(fleet.network.buses)
    voltage_pu = _table(unpacker, "<c8", count, buses).astype(np.complex128)
    status = check_statuses(unpacker.array("u1", count * buses)).reshape(count, buses)
    sigma_pu = unpacker.array("<f4", count * buses, 0).astype(np.float64)
    sigmas = list(sigma_pu.reshape(count, buses)) if sigma_pu.size else [None] * count
    channels = unpacker.lists(2 * count, len(fleet.channels))
    suspects = unpacker.lists(count, len(fleet.network.branches))
    return map(State, voltage_pu, status, sigmas, channels[::2], channels[1::2], suspects)


def _table(unpacker: Unpacker, dtype: str, rows: int, columns: int) -> NDArray[Any]:
    return unpacker.array(dtype, rows * columns).reshape(rows, columns)
