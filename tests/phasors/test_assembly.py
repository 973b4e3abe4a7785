import numpy as np
import pytest

from gridtwin.formats.tables.recording import open_recording
from gridtwin.phasors.assembly import Assembler, in_order
from gridtwin.phasors.frames import Frames


def frames_of(fleet, slot, pmus, value=1, frequency_hz=60.0, open_channel=-1):
    pmus = np.array(pmus)
    rows = fleet.channels_of(pmus)
    phasors = np.full(len(rows), complex(value))
    return Frames(slot, pmus, phasors, frequency_hz + np.zeros(len(pmus)), rows == open_channel)


def test_the_first_frame_of_a_pmu_counts_and_the_rest_are_missing(ieee30):
    both = frames_of(ieee30, 5, [0], 1, 59.0), frames_of(ieee30, 5, [0, 1], 2, 60.0)
    snapshot = Assembler(ieee30).snapshot(5, both)
    by_pmu = snapshot.phasors[ieee30.channel_start[:3]]
    np.testing.assert_array_equal(by_pmu.real, [1, 2, np.nan])
    assert snapshot.missing_pmus.tolist() == list(range(2, len(ieee30.pmus)))
    assert snapshot.frequency_hz == 59.5


def test_a_breaker_stands_as_last_reported_even_by_a_late_frame(ieee30):
    assembler, line = Assembler(ieee30), int(ieee30.channels.branch[1])
    slots = [
        ([frames_of(ieee30, 0, [0], open_channel=1)], []),
        ([frames_of(ieee30, 1, [1])], []),
        ([frames_of(ieee30, 2, [1])], [frames_of(ieee30, 2, [0])]),
        ([frames_of(ieee30, 3, [1])], []),
    ]
    opened = [assembler.snapshot(n, *slot).open_branches.tolist() for n, slot in enumerate(slots)]
    assert opened == [[line], [line], [line], []]


def test_frames_in_any_order_give_the_first_slots_in_order(ieee30):
    frames = [frames_of(ieee30, slot, [pmu]) for slot, pmu in [(8, 0), (7, 0), (8, 1), (9, 0)]]
    snapshots = list(in_order(ieee30, frames))[:2]
    assert [(one.slot, len(one.missing_pmus)) for one in snapshots] == [(7, 9), (8, 8)]


def test_a_table_is_assembled_by_the_same_rules(ieee30, tmp_path):
    (tmp_path / "table.csv").write_text(
        "time,bus,to_bus,magnitude_pu,angle_deg,frequency_hz,breaker_open\n"
        "1700000000,1,,1,0,59,0\n1700000000,1,2,0,0,59,1\n1700000000,2,,1,0,60,0\n"
        "1700000001,2,,1,0,60,0\n"
    )
    with open_recording([tmp_path / "table.csv"]) as recording:
        wiring = recording.wiring(ieee30.network, None)
        (_, first), (_, second) = recording.snapshots(wiring)
    assert first.frequency_hz == pytest.approx(59.5)
    assert second.missing_pmus.tolist() == [0]
    assert second.open_branches.tolist() == [ieee30.network.branch_row(1, 2)]
