"""What the page makes of a stream: its PMU health and pipeline figures."""

from dataclasses import replace

import numpy as np
import pytest
from streams import EPOCH_S
from twins import DELAY_MS, Twin

from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.inflow import Inflow
from gridtwin.dashboard.views import pmus_view


class Watched:
    """A twin whose results reach an inflow one by one, on a clock that moves with them."""

    def __init__(self, fleet, estimators=("robust",)):
        self.twin, self.now_s = Twin(replace(fleet, rate_hz=20), estimators), 0.0
        self.inflow = Inflow(self.twin.fleet, Reference(fleet), lambda: self.now_s)

    def run(self, seconds, **faults):
        for _ in range(round(20 * seconds)):
            self.take(*self.twin.step(**faults))
        return self.inflow.monitors[self.twin.run]

    def take(self, *items):
        self.now_s += 0.05
        for item in items:
            self.inflow.put(item)
        self.inflow.drain()


@pytest.fixture
def watched(ieee30):
    made = Watched(ieee30)
    made.run(1)
    return made


def test_health_counts_each_pmus_frames(watched):
    watched.twin.apply("silence", bus=2, for_s=1)
    watched.run(1, late=[1], duplicate=[4, 4])
    pmus = watched.run(2).pmus
    table = pmus_view(pmus.counts, pmus.delay_ms)
    assert table["complete"].tolist() == [1, 0.75, *[1] * 8]
    assert (table["late"][1], table["duplicate"][4], table["duplicate"].sum()) == (20, 40, 40)
    assert table["delay_ms"] == pytest.approx(DELAY_MS + np.arange(10))


def test_the_pipelines_figures_are_those_of_the_results(watched):
    throughput = watched.run(4).throughput
    assert throughput.rates(watched.now_s) == pytest.approx((200, 20))
    stages = throughput.latencies_ms(watched.now_s)
    assert [stages[name][0] for name in ("PMU to first frame", "Queue and align")] == [DELAY_MS, 10]
    assert stages["Last frame to estimate"][1] == pytest.approx(12 - 9)
    assert throughput.rates(watched.now_s + 5) == (0, 0)


def test_the_stream_is_thinned_and_memory_is_bounded(ieee30):
    watched = Watched(ieee30, ["wls"])
    for _ in range(70):
        watched.take(*(watched.twin.step()[1] for _ in range(20)))
    monitor = watched.inflow.monitors["run"]
    assert len(monitor.moments) == 650
    assert set(np.diff([moment.time_ns for moment in monitor.moments])) == {10**8}
    assert monitor.pmus.frames == 70 * 20 * 10


def test_a_truth_that_comes_after_its_estimate_still_gives_the_error(watched):
    truth, result = watched.twin.step()
    watched.take(result)
    moments = watched.inflow.monitors["run"].moments
    assert moments[-1].error_pu == {}
    watched.take(truth)
    real = np.abs(result.estimate.main.voltage_pu - truth[1].voltage_pu)
    assert moments[-1].error_pu["robust"] == pytest.approx(np.sqrt(np.mean(real**2)))


def test_the_page_stays_with_its_run_until_that_falls_quiet(watched):
    replay = Twin(watched.twin.fleet, ["wls"], run="replay", start_s=10**9)
    for _ in range(40):
        watched.take(*replay.step(), *watched.twin.step())
    assert watched.inflow.current == "run"
    for _ in range(40):
        watched.take(*replay.step())
    assert watched.inflow.current == "replay"


def test_a_run_that_starts_over_is_live_again(watched):
    watched.now_s += 10
    watched.take(watched.twin.results[0])
    assert watched.inflow.age_s("run") == 0
    assert [one.time_ns for one in watched.inflow.monitors["run"].moments] == [EPOCH_S * 10**9]
