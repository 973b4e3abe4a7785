"""A bundle reads as its results would have, each in a record of its own."""

from contextlib import suppress
from dataclasses import is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from streams import SLOT, damaged, result_at

from gridtwin.phasors.live_model import LiveModel
from gridtwin.phasors.result_bundles import bundled, decode_receipts, decode_results, encode_results
from gridtwin.phasors.result_records import decode_result, encode_result
from gridtwin.phasors.wire import Reason, RecordError
from gridtwin.processors.summary import Summary
from gridtwin.storage.line_protocol import render
from gridtwin.storage.tables import Tabulator

ROWS = np.array([3, 1, 1])


def receipt_with(**changes):
    return lambda result: replace(result, receipt=replace(result.receipt, **changes))


def snapshot_with(**changes):
    def change(result):
        snapshot = replace(result.estimate.snapshot, **changes)
        return replace(result, estimate=replace(result.estimate, snapshot=snapshot))

    return change


def state_with(name, **changes):
    def change(result):
        states = result.estimate.states
        states = {**states, name: replace(states["wls"], **changes)}
        return replace(result, estimate=replace(result.estimate, states=states))

    return change


CHANGES = [
    receipt_with(late=ROWS, rejected=ROWS[:1], reasons={Reason.CLOCK: 2}),
    receipt_with(duplicate=ROWS, arrival_ms=np.r_[np.nan, np.arange(9.0)], wait_end_ns=5),
    receipt_with(partition=1),
    receipt_with(run="other"),
    receipt_with(publishers={7: 1, 2**63: 2}),
    snapshot_with(open_branches=ROWS[:2], missing_pmus=ROWS[:1], frequency_hz=np.nan),
    snapshot_with(model=LiveModel("run", 5)),
    state_with("wls", distrusted=ROWS[:1], critical=ROWS, suspect_branches=ROWS[:2]),
    state_with("wls", sigma_pu=np.arange(30.0)),
    state_with("robust"),
    lambda result: replace(result, estimate=None),
]


def plain(value):
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict):
        return [(key, plain(item)) for key, item in value.items()]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return repr(value)


@pytest.fixture(scope="module")
def results(ieee30):
    return [result_at(ieee30, SLOT + number) for number in range(70)]


@given(
    st.lists(st.tuples(st.integers(0, 11), st.integers(1, 9), st.sampled_from(CHANGES)), max_size=4)
)
def test_results_come_back_as_if_sent_singly_and_in_their_order(ieee30, results, changes):
    sent = results[:12]
    for first, count, change in changes:
        rows = slice(first, min(first + count, len(sent)))
        sent[rows] = map(change, results[rows])
    groups = list(bundled(sent, ieee30))
    records = [encode_results(group, ieee30) for group in groups]
    sent.sort(key=lambda one: one.receipt.partition)
    singly = [decode_result(encode_result(one, ieee30), ieee30) for one in sent]
    read = [one for record in records for one in decode_results(record, ieee30)]
    assert [*map(plain, read)] == [*map(plain, singly)]
    receipts = [one for record in records for one in decode_receipts(record, ieee30)]
    assert [*map(plain, receipts)] == [plain(one.receipt) for one in singly]
    for group in groups:
        assert len({bool(one.estimate and one.estimate.snapshot.model) for one in group}) == 1


def test_a_record_holds_64_results_at_most_and_one_of_a_large_grid(ieee30, results, fleet_of):
    assert [len(group) for group in bundled(results, ieee30)] == [64, 6]
    assert {len(group) for group in bundled(results, fleet_of("activsg2000"))} == {1}
    with pytest.raises(RecordError, match="70 results, not 1 to 64"):
        decode_results(encode_results(results, ieee30), ieee30)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_bundle_is_refused_or_can_be_stored(fleet_of):
    fleet, summary, read = fleet_of("ieee14"), Summary(), []
    record = encode_results([CHANGES[0](result_at(fleet, SLOT + k)) for k in range(3)], fleet)
    for value in damaged(record):
        with suppress(RecordError):
            read += decode_results(value, fleet)
    for one in read:
        summary.add(one)
    rows = Tabulator(fleet, 1).rows(read, [])
    times = [int(line.rpartition(" ")[2]) for table in rows for line in render(table, rows[table])]
    assert min(times) >= 0 and max(times) < 2**63
    assert 3 * len(record) < summary.estimates < 6 * len(record)
