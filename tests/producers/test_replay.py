import itertools
import json
import math
import resource
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from streams import frames as frames_of

from gridtwin.errors import InputError
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import default_wiring
from gridtwin.phasors.frames import Frames, slot_time_ns
from gridtwin.producers.recorder import Recorder
from gridtwin.producers.replay import paced
from gridtwin.producers.source import Arrival
from gridtwin.services.settings import load_settings
from gridtwin.services.sources import open_replay
from gridtwin.troubles import Troubles

SLOT = 60 * 1_500_000_000


def play(slots, speed, duration_s=None):
    """Each arrival, with the milliseconds that a fake clock shows when it is yielded."""
    now_ns = [0]
    frames = (Frames(slot, *[np.empty(0)] * 4) for slot in slots)

    def sleep(seconds):
        now_ns[0] += round(seconds * 1e9)

    source = paced(frames, 50, speed, duration_s, lambda: now_ns[0], sleep)
    return [(now_ns[0] / 1e6, arrival) for arrival in source]


@pytest.mark.parametrize(
    ("speed", "times_ms"),
    [(1, [0, 20, 20, 60, 5060]), (10, [0, 2, 2, 6, 506]), (math.inf, [0] * 5)],
)
def test_a_replay_keeps_its_pace_and_shortens_long_gaps(speed, times_ms):
    played = play([100, 101, 99, 103, 10**6], speed)
    assert [time_ms for time_ms, arrival in played if arrival.frames] == times_ms
    assert np.diff([arrival.time_ns for _, arrival in played]).max() <= 10**7


def test_the_duration_counts_the_recordings_seconds():
    assert sum(len(arrival.frames) for _, arrival in play(range(500), 10, 2)) == 100


def replayed(path, **flags):
    with open_replay(load_settings(None, flags), [path], 0) as feed:
        return [frames for arrival in feed.source for frames in arrival.frames]


@pytest.mark.parametrize("name", ["run.csv", "run.parquet"])
def test_a_recorded_run_replays_to_the_same_frames(ieee30, tmp_path, name):
    rows = [
        row | {"polarity": -1, "pmu": f"={row['pmu']}, x"}
        for row in rows_of(default_wiring(ieee30))
    ]
    write_fleet_file(tmp_path / "fleet.csv", rows)
    rng = np.random.default_rng(0)

    def frames_at(slot):
        pmus = np.flatnonzero(rng.random(10) < 0.8)
        size = len(ieee30.channels_of(pmus))
        phasors = rng.normal(size=(size, 2)) @ [1, 1j]
        return Frames(slot, pmus, phasors, rng.normal(60, 0.1, len(pmus)), rng.random(size) < 0.1)

    sent = [frames_at(SLOT + count) for count in range(40)]
    arrivals = (
        Arrival(slot_time_ns(one.slot, 60), [one, one, frames_at(SLOT + 3600 * 60)]) for one in sent
    )
    recorder = Recorder(load_wiring(ieee30.network, tmp_path / "fleet.csv"), tmp_path / name)
    source = recorder.record(arrivals)
    assert len(list(itertools.islice(source, 40))) == 40
    source.close()
    for got, one in zip(
        replayed(tmp_path / name, fleet=str(tmp_path / "fleet.csv")), sent, strict=True
    ):
        assert (got.slot, got.pmus.tolist()) == (one.slot, one.pmus.tolist())
        assert got.phasors == pytest.approx(one.phasors, rel=1e-12)
        assert got.frequency_hz.tolist() == one.frequency_hz.tolist()
        assert got.breaker_open.tolist() == one.breaker_open.tolist()


def test_a_faster_table_is_thinned_and_one_at_a_foreign_rate_refused(tmp_path):
    rows = "".join(f"{1_500_000_000 + n / 120:.3f},1,{1 + n / 100},0\n" for n in range(6))
    (tmp_path / "fast.csv").write_text("time,bus,magnitude_pu,angle_deg\n" + rows)
    frames = replayed(tmp_path / "fast.csv")
    assert [(one.slot - SLOT, one.phasors[0]) for one in frames] == [(0, 1), (1, 1.02), (2, 1.04)]
    with pytest.raises(InputError, match="--rate 120"):
        replayed(tmp_path / "fast.csv", rate_hz=50)


def test_a_recording_of_another_fleet_is_refused(reference_data):
    with pytest.raises(InputError, match=r"no usable frame .*252 not in fleet"):
        replayed(reference_data / "c37118" / "1PMU_TCP.device.bin")


def test_the_demo_estimates_a_real_devices_bytes_from_2008(gridtwin, reference_data, tmp_path):
    (tmp_path / "fleet.csv").write_text("pmu,rate_hz,bus,signal,base_kv\nBlue PMU,50,1,V1LPM,173")
    source = reference_data / "c37118" / "1PMU_TCP.device.bin"
    options = ["--fleet", "fleet.csv", "--speed", "0", "--estimator", "wls", "--json"]
    result = gridtwin("demo", "--source", source, *options, cwd=tmp_path)
    report = json.loads(result.stdout.splitlines()[-1])
    assert (report["estimates"], report["frames"]["used"]) == (252, 252)


@pytest.mark.parametrize("name", ["full.csv", "full.parquet"])
def test_a_full_disk_ends_the_table_whole_and_not_the_run(ieee30, tmp_path, name):
    sent = (Arrival(slot_time_ns(SLOT + n, 60), [frames_of(ieee30, SLOT + n)]) for n in range(4000))
    troubles, limits = Troubles(), resource.getrlimit(resource.RLIMIT_FSIZE)
    recorder = Recorder(default_wiring(ieee30), tmp_path / name, troubles)
    noise = np.random.default_rng(0)
    noisy = (replace(one, frames=[shaken(one.frames[0], noise)]) for one in sent)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, limits[1]))
    try:
        assert sum(1 for _ in recorder.record(noisy)) == 4000
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    table = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(tmp_path / name)
    assert "The table ends here" in troubles.current()
    assert 0 < len(table) < 4000 * 50 and len(table) % 50 == 0
    assert table.magnitude_pu.notna().all()


def shaken(sent, noise):
    return replace(sent, phasors=sent.phasors + noise.normal(size=len(sent.phasors)))
