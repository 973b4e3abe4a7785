"""The judgements of `stress`, on streams and samples made by hand."""

from array import array
from dataclasses import replace

import pytest
from streams import SLOT, Partition, at_ms, frames, result_at

from gridtwin.benchmarks.stress.ladder import next_rate
from gridtwin.benchmarks.stress.ledger import Ledger
from gridtwin.benchmarks.stress.step import Observed
from gridtwin.benchmarks.stress.usage import UsageSample
from gridtwin.benchmarks.stress.verdict import judge
from gridtwin.phasors.records import FramesRecord, Sender, encode_record
from gridtwin.phasors.result_records import encode_result
from gridtwin.transport.reader import Record

QUICK_MS = {"all": 9, "after_wait": 9, "wait": 0, "send": 2, "deliver": 4, "publish": 2}


def verdict(ledger, *, process=0, write=0, lag_ms=1, stored=None):
    """Of 30 s at 100 a second, in which each backlog grows by so many seconds a second."""
    samples = [
        UsageSample(
            s, {"process": process * s, "write": write * s}, {"write": s / 4}, {"write": s}, s
        )
        for s in range(30)
    ]
    return judge(
        Observed(ledger, samples, lag_ms, {"p50": 1, "p99": 2}),
        rate_hz=100,
        storage_rate_hz=100,
        checks_stored=ledger.estimates if stored is None else stored,
        limit_ms=250,
        cores=2,
    )


def timed(fleet, **times_ms):
    ledger = Ledger(fleet, 0)
    ledger.times_ms |= {name: array("f", [ms]) for name, ms in (QUICK_MS | times_ms).items()}
    return ledger


def enter(ledger, fleet, slot, pmus, closed_ms, answered=True):
    """A slot whose frames were due at 0, and whose estimate reached Kafka 5 ms after its close."""
    record = FramesRecord(Sender("run", 1, at_ms(0)), frames(fleet, slot, pmus))
    ledger.add_frames(Record(0, 0, at_ms(1), encode_record(record, fleet)))
    partition = Partition(fleet)
    partition.send(0, slot, pmus)
    partition.tick(50)
    result = replace(
        result_at(fleet, slot, pmus),
        receipt=partition.events[0].receipt,
        closed_ns=at_ms(closed_ms),
        published_ns=at_ms(closed_ms + 3),
    )
    if answered:
        ledger.add_result(Record(0, 0, at_ms(closed_ms + 4), encode_result(result, fleet)))


@pytest.mark.parametrize(
    ("capacity_hz", "found_hz"), [(0, 0), (7, 5), (60, 60), (1100, 1000), (10**6, 100_000)]
)
def test_the_search_ends_on_the_highest_round_rate_within_the_capacity(capacity_hz, found_hz):
    held, rate_hz = {}, 60
    while rate_hz:
        held[rate_hz] = rate_hz <= capacity_hz
        rate_hz = next_rate(held)
    assert max((rate for rate in held if held[rate]), default=0) == found_hz
    assert len(held) <= 12


def test_a_snapshot_that_waited_counts_with_its_wait_and_is_also_told_apart(ieee30):
    ledger = Ledger(ieee30, 0)
    enter(ledger, ieee30, SLOT, range(10), closed_ms=2)
    enter(ledger, ieee30, SLOT + 1, range(9), closed_ms=53)
    assert list(ledger.times_ms["all"]) == [7, 58]
    assert list(ledger.times_ms["wait"]) == [0, 50]
    assert list(ledger.times_ms["after_wait"]) == [7, 8]
    step = verdict(ledger)
    assert (step.held, step.waited, step.unwaited_latency_ms["p99"]) == (True, 0.5, 7)


def test_the_warm_up_is_counted_but_not_timed(ieee30):
    ledger = Ledger(ieee30, at_ms(1))
    enter(ledger, ieee30, SLOT, range(10), closed_ms=2)
    assert (ledger.estimates, ledger.frames_sent, dict(ledger.times_ms)) == (1, 10, {})


def test_a_slot_without_an_estimate_or_a_stored_check_is_lost(ieee30):
    ledger = Ledger(ieee30, 0)
    for number in range(3):
        enter(ledger, ieee30, SLOT + number, range(10), closed_ms=2, answered=number < 2)
    step = verdict(ledger, stored=1)
    assert (step.held, step.lost, step.lost_frames) == (False, 2, 10)


@pytest.mark.parametrize(
    ("times_ms", "observed", "bottleneck"),
    [
        ({}, {}, None),
        ({}, {"process": 0.2}, "process"),
        ({}, {"write": 0.2}, "write"),
        ({"all": 900, "after_wait": 900}, {}, "process"),
        ({"all": 900, "after_wait": 900, "send": 890}, {"lag_ms": 880}, "generator"),
        ({"all": 900, "after_wait": 900, "send": 890}, {}, "kafka"),
        ({"all": 900, "after_wait": 900, "publish": 890}, {}, "kafka"),
        ({"all": 509, "wait": 500}, {}, "wait"),
    ],
)
def test_the_part_that_fell_behind_is_named(ieee30, times_ms, observed, bottleneck):
    step = verdict(timed(ieee30, **times_ms), **observed)
    assert (step.bottleneck, step.held) == (bottleneck, bottleneck is None)


def test_usage_is_cores_peak_and_growth(ieee30):
    step = verdict(timed(ieee30))
    usage = step.processes["write"]
    assert (usage.cores, usage.peak_mb, usage.growth_mb, step.machine_busy) == (0.25, 29, 16, 0.5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--rate=60", "--start=60"), "only one"),
        (("--workers=5",), "kafka.partitions"),
        (("--plot=stress.txt",), ".png"),
    ],
)
def test_a_wrong_flag_is_refused_before_any_server_is_asked(gridtwin, flags, words):
    done = gridtwin("stress", *flags, "--kafka=127.0.0.1:1", "--influx=http://127.0.0.1:1")
    assert done.returncode == 2 and words in done.stderr
