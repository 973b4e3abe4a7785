"""Every service and server is killed and frozen at random, under two live runs."""

import os
import random
import re
import signal
import time
from collections import Counter
from dataclasses import replace

import pytest
from servers.outcome import wait_until_all_is_committed
from streams import wait_until

from gridtwin.phasors.records import FramesRecord, decode_record
from gridtwin.phasors.result_records import decode_result

pytestmark = [pytest.mark.chaos, pytest.mark.timeout(3600)]
BLOWS = int(os.environ.get("GRIDTWIN_TEST_BLOWS", "200"))
SEED = int(os.environ.get("GRIDTWIN_TEST_SEED", "0"))
LONGEST_FREEZE_S = 9
"""Past the 6 s after which a group gives a member's partitions away."""
RATE = "--rate=20"
WAIT = {"GRIDTWIN_ALIGNER_WAIT_MS": "250"}
"""So that a blow finds more snapshots open, and fewer ticks take the machine."""


class Service:
    def __init__(self, bed, ready, *command):
        self._start, self._ready = lambda: bed.start(*command, RATE, **WAIT), ready
        self.name = command[0]
        self.start()

    def start(self):
        self.running = self._start()
        self.process = self.running.process

    def is_at_work(self):
        assert self.process.poll() is None, f"{self.name} gave up:\n{self.running.log}"
        return self._ready in self.running.log


class Server:
    def __init__(self, server):
        self._server, self.name = server, type(server).__name__
        self.process = server.process

    def start(self):
        self._server.start()
        self.process = self._server.process

    def is_at_work(self):
        assert self.process.poll() is None, self._server.log.read_text()[-3000:]
        return self._server.is_listening()


def strike(victims, chance):
    """Only what is at work is struck, so that no blow is spent on a process that is loading."""
    blows, frozen = Counter(), {}
    try:
        while blows.total() < BLOWS or frozen:
            time.sleep(chance.uniform(0.2, 1.5))
            for victim in [one for one, end_s in frozen.items() if end_s < time.monotonic()]:
                del frozen[victim]
                victim.process.send_signal(signal.SIGCONT)
            ready = [one for one in victims if one not in frozen and one.is_at_work()]
            # With most of it down, no frame would be in flight to lose.
            if blows.total() >= BLOWS or len(ready) < len(victims) - 3:
                continue
            victim, kind = chance.choice(ready), chance.choice(["kill", "freeze"])
            blows[f"{kind} {victim.name}"] += 1
            if kind == "kill":
                victim.process.kill()
                victim.process.wait()
                victim.start()
            else:
                victim.process.send_signal(signal.SIGSTOP)
                frozen[victim] = time.monotonic() + chance.uniform(0.1, LONGEST_FREEZE_S)
    finally:
        for victim in frozen:
            victim.process.send_signal(signal.SIGCONT)
    return blows


def test_random_kills_and_freezes_lose_nothing_that_kafka_acknowledged(
    own_bed, own_kafka, own_influx, capsys
):
    bed, fleet = own_bed, replace(own_bed.fleet, rate_hz=20)
    devices = bed.start("produce", RATE, "--serve=0", "--separate").wait_for("Serving")
    where = re.search(r"127\.0\.0\.1:\d+", devices.log)[0]
    sources = [
        Service(bed, "Publishing", "produce"),
        Service(bed, "Publishing", "gateway", *(f"tcp://{where}?id={n}" for n in range(2, 12))),
    ]
    victims = [
        *sources,
        *(Service(bed, "Processing partitions", "process", "--estimator=wls") for _ in range(2)),
        Service(bed, "Writing to", "write"),
        Service(bed, "Watching", "watch"),
        Service(bed, "Following", "dashboard", "--port=0"),
        Server(own_kafka),
        Server(own_influx),
    ]
    wait_until(lambda: len(bed.checks()) == 2, 600)
    blows = strike(victims, random.Random(SEED))
    wait_until(lambda: all(one.is_at_work() for one in victims), 600)
    last = [source.running.stop() for source in sources]

    sent, slots = Counter(), set()
    for record in (decode_record(value, fleet) for value in bed.values("frames")):
        if isinstance(record, FramesRecord):
            sent[record.sender.run] += len(record.frames.pmus)
            slots.add((record.sender.run, record.frames.slot))
    assert all(sent[report["run"]] == report["frames"]["sent"] for report in last)
    owed = Counter(run for run, _ in slots)

    def every_slot_has_its_check():
        assert all(one.is_at_work() for one in victims[2:])
        return bed.checks() == owed

    wait_until(every_slot_has_its_check, 300)
    assert sum(bed.wait_until_stored(sent.total()).values()) >= sent.total()
    results = [decode_result(value, fleet) for value in bed.values("estimates")]
    made = Counter((one.receipt.run, one.receipt.slot) for one in results if one.estimate)
    assert made.keys() == slots
    wait_until_all_is_committed(bed)
    with capsys.disabled():
        print(
            f"\n{dict(sorted(blows.items()))}\n{sent.total():,} frames in {len(slots):,} slots of "
            f"{len(sent)} runs: none lost, {made.total() - len(made):,} estimated twice."
        )
