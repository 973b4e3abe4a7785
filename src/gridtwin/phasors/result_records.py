"""The records of the estimates, truth and rejected topics. Values travel in single precision."""

import base64
import json
import struct
from collections.abc import Collection, Iterable

import numpy as np

from gridtwin.arrays import ByteArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Check, Estimate, State, Status, Truth, Verdict
from gridtwin.phasors.frames import NANOSECONDS, Snapshot
from gridtwin.phasors.records import MAX_TIME_NS
from gridtwin.phasors.results import Receipt, Rejected, Result
from gridtwin.phasors.wire import (
    VERSION,
    Kind,
    Packer,
    Reason,
    RecordError,
    Unpacker,
    check_run,
)

KEPT_REJECTED_BYTES = 64 << 10
_NO_SLOT = -1
REASONS, VERDICTS, _STATUSES = tuple(Reason), tuple(Verdict), len(Status)
_RECEIPT = struct.Struct("<Iqqqqq")
_TIMES = struct.Struct("<qq?")
_CHECK = struct.Struct("<ddIdBdBB")
_STAGE = struct.Struct("<f")
_SLOT = struct.Struct("<q")


def encode_result(result: Result, fleet: Fleet) -> bytes:
    packer = Packer(Kind.RESULT, fleet)
    _pack_receipt(packer, result.receipt)
    packer.fixed(_TIMES, result.closed_ns, result.published_ns, result.estimate is not None)
    if result.estimate is not None:
        _pack_estimate(packer, result.estimate)
    return packer.finish()


def decode_result(data: bytes, fleet: Fleet) -> Result:
    unpacker = Unpacker(data, fleet, Kind.RESULT)
    receipt = _unpack_receipt(unpacker, fleet)
    closed_ns, published_ns, estimated = unpacker.fixed(_TIMES)
    check_times(closed_ns, published_ns)
    estimate = None
    if estimated and receipt.slot is not None:
        estimate = _unpack_estimate(unpacker, receipt.slot, fleet)
    unpacker.finish()
    return Result(receipt, estimate, closed_ns, published_ns)


def decode_receipt(data: bytes, fleet: Fleet) -> Receipt:
    """Read only the beginning of a result."""
    return _unpack_receipt(Unpacker(data, fleet, Kind.RESULT), fleet)


def encode_truth(run: str, truth: Truth, fleet: Fleet) -> bytes:
    packer = Packer(Kind.TRUTH, fleet)
    packer.text(run)
    packer.fixed(_SLOT, truth.slot)
    packer.array(truth.voltage_pu, "<c8")
    packer.rows(truth.open_branches)
    return packer.finish()


def decode_truth(data: bytes, fleet: Fleet) -> tuple[str, Truth]:
    """A record's run and its true state."""
    unpacker = Unpacker(data, fleet, Kind.TRUTH)
    run = check_run(unpacker.text())
    (slot,) = unpacker.fixed(_SLOT)
    check_times(slot * NANOSECONDS // fleet.rate_hz)
    voltage_pu = unpacker.array("<c8", len(fleet.network.buses)).astype(np.complex128)
    open_branches = unpacker.rows(len(fleet.network.branches))
    unpacker.finish()
    return run, Truth(slot, voltage_pu, open_branches)


def encode_rejected(rejected: Rejected) -> bytes:
    """JSON, because people read this topic."""
    document = {
        "version": VERSION,
        "partition": rejected.partition,
        "offset": rejected.offset,
        "reason": rejected.reason,
        "message": rejected.message,
        "pmus": rejected.pmus,
        "size": len(rejected.record),
        "record": base64.b64encode(rejected.record[:KEPT_REJECTED_BYTES]).decode(),
    }
    return json.dumps(document).encode()


def check_times(*times_ns: int) -> None:
    if times_ns and not 0 <= min(times_ns) <= max(times_ns) < MAX_TIME_NS:
        raise RecordError(Reason.CLOCK, "A time in the record is not between 1970 and 2116.")


def check_receipt(offsets: Iterable[tuple[int, int]], arrival_ms: FloatArray) -> None:
    """Each pair is an offset, and the one to resume at."""
    possible = all(0 <= resume <= offset + 1 for offset, resume in offsets)
    if not possible or np.count_nonzero(np.isinf(arrival_ms)):
        raise RecordError(Reason.MALFORMED, "The receipt's offsets or arrivals are impossible.")


def check_verdict(verdict: int) -> None:
    if verdict >= len(VERDICTS):
        raise RecordError(Reason.MALFORMED, f"The estimate has the unknown verdict {verdict}.")


def check_names(estimators: Collection[str], stages: Collection[str]) -> None:
    if "wls" not in estimators or "" in estimators or "" in stages:
        raise RecordError(Reason.MALFORMED, "The estimate lacks the state of wls, or a name.")


def check_statuses(status: ByteArray) -> ByteArray:
    if (highest := status[status.argmax()]) >= _STATUSES:
        raise RecordError(Reason.MALFORMED, f"A bus has the unknown status {highest}.")
    return status


def reasons_of(counts: list[int]) -> dict[Reason, int]:
    if not any(counts):
        return {}
    return {reason: count for reason, count in zip(REASONS, counts, strict=True) if count}


def _pack_receipt(packer: Packer, receipt: Receipt) -> None:
    packer.text(receipt.run)
    packer.fixed(
        _RECEIPT,
        receipt.partition,
        receipt.offset,
        receipt.resume_offset,
        _NO_SLOT if receipt.slot is None else receipt.slot,
        receipt.first_arrival_ns,
        receipt.wait_end_ns,
    )
    packer.array(list(receipt.publishers), "<u8")
    packer.array(list(receipt.publishers.values()), "<i8")
    packer.array(receipt.arrival_ms, "<f4")
    for pmus in (receipt.late, receipt.duplicate, receipt.rejected):
        packer.rows(pmus)
    packer.array([receipt.reasons.get(reason, 0) for reason in REASONS], "<u4")


def _unpack_receipt(unpacker: Unpacker, fleet: Fleet) -> Receipt:
    run = check_run(unpacker.text())
    partition, offset, resume_offset, slot, first_arrival_ns, wait_end_ns = unpacker.fixed(_RECEIPT)
    publishers = unpacker.array("<u8").tolist()
    stamps = unpacker.array("<i8", len(publishers)).tolist()
    arrival_ms = unpacker.array("<f4", len(fleet.pmus)).astype(np.float64)
    late, duplicate, rejected = (unpacker.rows(len(fleet.pmus)) for _ in range(3))
    counts = unpacker.array("<u4", len(REASONS)).tolist()
    check_times(first_arrival_ns, 0 if slot == _NO_SLOT else slot * NANOSECONDS // fleet.rate_hz)
    check_receipt([(offset, resume_offset)], arrival_ms)
    return Receipt(
        run,
        partition,
        offset,
        resume_offset,
        dict(zip(publishers, stamps, strict=True)),
        None if slot == _NO_SLOT else slot,
        first_arrival_ns,
        wait_end_ns,
        arrival_ms,
        late,
        duplicate,
        rejected,
        reasons_of(counts),
    )


def _pack_estimate(packer: Packer, estimate: Estimate) -> None:
    snapshot, check = estimate.snapshot, estimate.check
    packer.fixed(
        _CHECK,
        snapshot.frequency_hz,
        check.chi_square,
        check.degrees_of_freedom,
        check.threshold,
        check.verdict,
        check.distance_pu,
        len(estimate.stage_ms),
        len(estimate.states),
    )
    packer.array(snapshot.phasors, "<c8")
    packer.rows(snapshot.open_branches)
    packer.rows(snapshot.missing_pmus)
    for stage, spent_ms in estimate.stage_ms.items():
        packer.text(stage)
        packer.fixed(_STAGE, spent_ms)
    for name, state in estimate.states.items():
        packer.text(name)
        packer.array(state.voltage_pu, "<c8")
        packer.array(state.status, "u1")
        packer.array(() if state.sigma_pu is None else state.sigma_pu, "<f4")
        for rows in (state.distrusted, state.critical, state.suspect_branches):
            packer.rows(rows)


def _unpack_estimate(unpacker: Unpacker, slot: int, fleet: Fleet) -> Estimate:
    frequency_hz, chi_square, freedom, threshold, verdict, distance_pu, stages, states = (
        unpacker.fixed(_CHECK)
    )
    check_verdict(verdict)
    snapshot = Snapshot(
        slot,
        unpacker.array("<c8", len(fleet.channels)).astype(np.complex128),
        unpacker.rows(len(fleet.network.branches)),
        unpacker.rows(len(fleet.pmus)),
        frequency_hz,
    )
    stage_ms = {unpacker.text(): unpacker.fixed(_STAGE)[0] for _ in range(stages)}
    answers = {unpacker.text(): _unpack_state(unpacker, fleet) for _ in range(states)}
    check_names(answers, stage_ms)
    return Estimate(
        snapshot,
        answers,
        Check(chi_square, freedom, threshold, VERDICTS[verdict], distance_pu),
        stage_ms,
    )


def _unpack_state(unpacker: Unpacker, fleet: Fleet) -> State:
    buses = len(fleet.network.buses)
    voltage_pu = unpacker.array("<c8", buses).astype(np.complex128)
    status = check_statuses(unpacker.array("u1", buses))
    sigma_pu = unpacker.array("<f4", buses, 0).astype(np.float64)
    return State(
        voltage_pu,
        status,
        sigma_pu if sigma_pu.size else None,
        unpacker.rows(len(fleet.channels)),
        unpacker.rows(len(fleet.channels)),
        unpacker.rows(len(fleet.network.branches)),
    )
