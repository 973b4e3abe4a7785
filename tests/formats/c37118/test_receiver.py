from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from grids import fleet_with
from streams import Receiver

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_wiring
from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.client import Client
from gridtwin.formats.c37118.messages import (
    Configuration,
    Data,
    Format,
    Order,
    PhasorSpec,
    Stamp,
    Station,
    Unreadable,
)
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.receiver import check_units
from gridtwin.formats.c37118.transmitter import Transmitter
from gridtwin.phasors.frames import Frames

FLEET = """pmu,rate_hz,bus,to_bus,signal,ratio,polarity,breaker,open_when
Glen Lyn substation,{rate},1,,va|vb|vc,1000,,,
Glen Lyn substation,{rate},1,2,I1,,-1,CB 2,0
"""
NEW_YEAR_2017 = 1_483_228_800
VOLTS, AMPERES = 132 / np.sqrt(3), 1e5 / np.sqrt(3) / 132
SPECS = (*(PhasorSpec(name, False) for name in ("VA", "VB", "VC")), PhasorSpec("I1", True))
BITS = tuple(f"CB {bit}" for bit in range(32))
STATION = Station("GLEN LYN SUBSTAT", 5, Format(15), SPECS, (), BITS, 50)
STRANGER = Station("Other", 6, Format(15), SPECS[:1], (), BITS[:16], 50)
PHASORS = [1, *VOLTS * np.exp(-2j * np.pi / 3 * np.arange(3)) + 3, 0.5j * AMPERES]


def data(fraction=0, second=NEW_YEAR_2017, quality=0, stat=0, rate=50, base=10**6, **changes):
    configuration = Configuration(Stamp(1), base, rate, (STRANGER, changes.pop("station", STATION)))
    fields = {"stat": [0, stat], "phasors": PHASORS, "frequency_hz": [0, 50.1], "analogs": []}
    fields |= {"rocof_hz_per_s": [0, 0], "digitals": [0, 0b100, 0]} | changes
    arrays = {name: np.array(values) for name, values in fields.items()}
    return Data(Stamp(1, second, fraction, quality), configuration, **arrays)


@pytest.fixture
def counts():
    return Counter()


@pytest.fixture
def receiver(tmp_path, ieee30, counts):
    def make(rate=50, fleet_rate=None, fleet=FLEET):
        (tmp_path / "fleet.csv").write_text(fleet.format(rate=rate))
        wiring = load_wiring(ieee30.network, tmp_path / "fleet.csv", fleet_rate)
        return Receiver(wiring, "lab", counts)

    return make


def test_three_phases_ratio_and_polarity_give_the_positive_sequence_in_per_unit(receiver):
    frames = receiver().receive(data())
    assert frames.phasors == pytest.approx([1, -0.5j])
    assert (frames.pmus.tolist(), frames.frequency_hz.tolist()) == ([0], [50.1])


def test_a_digital_bit_reports_its_breaker(receiver):
    assert receiver().receive(data()).breaker_open.tolist() == [False, False]
    assert receiver().receive(data(digitals=[4, 0, 4])).breaker_open.tolist() == [False, True]
    by_number = receiver(fleet=FLEET.replace("CB 2,0", "18,1"))
    assert by_number.receive(data(digitals=[0, 0, 4])).breaker_open.tolist() == [False, True]


@pytest.mark.parametrize(
    ("rate", "base", "fractions", "slots"),
    [
        (30, 10**6, [0, 33333, 966_666], [0, 1, 29]),
        (50, 10**6, [0, 19_000, 41_000, 58_000, 999_999], [0, 1, 2, 3, 50]),
        (30, 16_777_215, [0, 559_240, 16_217_974], [0, 1, 29]),
    ],
)
def test_fractions_of_any_time_base_find_their_slots(receiver, rate, base, fractions, slots):
    receive = receiver(rate).receive
    found = [receive(data(fraction, rate=rate, base=base)).slot for fraction in fractions]
    assert found == [NEW_YEAR_2017 * rate + slot for slot in slots]


def test_a_slower_pmu_takes_every_other_slot_and_a_faster_one_is_thinned(receiver):
    assert receiver(25, 50).receive(data(40_000, rate=25)).slot == NEW_YEAR_2017 * 50 + 2
    thinned = [receiver(25).receive(data(fraction)) for fraction in (20_000, 40_000)]
    assert (thinned[0], thinned[1].slot) == (None, NEW_YEAR_2017 * 25 + 1)


def test_a_pmu_at_a_foreign_rate_is_named_and_not_used(receiver, caplog):
    assert receiver(60).receive(data()) is None
    assert "sends 50 frames a second, and the fleet expects 60" in caplog.text


@pytest.mark.parametrize(
    "seconds",
    [
        [(-1, 0x10), (0, 0x10), (0, 0x20), (1, 0x20)],
        [(-1, 0x10), (-1, 0x20), (0, 0x20), (1, 0x20)],
        [(-1, 0x10), (-1, 0x10), (0, 0x20), (1, 0x20)],
        [(-1, 0x10), (-1, 0x30), (0, 0x30), (1, 0x20)],
    ],
)
def test_an_inserted_leap_second_is_dropped_however_it_is_stamped(receiver, counts, seconds):
    receive, kept = receiver(2).receive, []
    for passed, (second, quality) in enumerate(seconds):
        for fraction in (0, 500_000):
            if frames := receive(data(fraction, NEW_YEAR_2017 + second, quality, rate=2)):
                kept.append((passed, frames.slot - 2 * NEW_YEAR_2017))
    assert kept == [(0, -2), (0, -1), (2, 0), (2, 1), (3, 2), (3, 3)]
    assert counts["leap_second"] == 2


@pytest.mark.parametrize(
    ("change", "fate"),
    [
        ({"stat": 1 << 11}, "passed"),
        ({"stat": 1 << 10}, "passed"),
        ({"stat": 1 << 15}, "absent"),
        ({"stat": 1 << 14}, "pmu_error"),
        ({"stat": 1 << 13}, "unsynchronised"),
        ({"stat": 1 << 12}, "unsynchronised"),
        ({"quality": 0x0F}, "unsynchronised"),
        ({"quality": 5}, "passed"),
        ({"quality": 7}, "time_error"),
        ({"stat": 3 << 6}, "passed"),
        ({"stat": 4 << 6}, "time_error"),
        ({"stat": 7 << 6, "quality": 1}, "time_error"),
        ({"stat": 1 << 4}, "passed"),
        ({"stat": 3 << 4}, "time_error"),
        ({"stat": 3 << 4 | 2 << 6}, "passed"),
        ({"phasors": [1, 0, 0, 0, 0]}, "zeros"),
        ({"phasors": [1, 1, 2, 3, 0]}, "passed"),
    ],
)
def test_status_bits_and_zeros_decide_a_frames_fate(receiver, counts, change, fate):
    assert (receiver().receive(data(**change)) is not None) == (fate == "passed")
    assert counts == {fate: 1}


def test_a_changed_configuration_is_followed_and_a_lost_signal_is_named(receiver, caplog):
    receive = receiver().receive
    receive(data())
    turned = replace(STATION, phasors=SPECS[::-1])
    reordered = receive(data(station=turned, phasors=[1, *PHASORS[:0:-1]]))
    assert reordered.phasors == pytest.approx([1, -0.5j])
    renamed = replace(STATION, phasors=(*SPECS[:3], PhasorSpec("IL1", True)))
    assert np.isfinite(receive(data(station=renamed)).phasors).tolist() == [True, False]
    assert "has no phasor 'I1'. Did you mean 'IL1'?" in caplog.text


def test_a_real_concentrator_gives_only_its_live_pmu(receiver, counts, reference_data):
    fleet = "pmu,id,rate_hz,bus,signal,base_kv\nA,61,50,1,VA|VB|VC,0.1732\nB,62,50,2,1,"
    receive = receiver(fleet=fleet).receive
    messages = Parser().feed((reference_data / "c37118" / "4in1PMU_TCP.device.bin").read_bytes())
    frames = [receive(message) for message in messages if isinstance(message, Data)]
    assert counts == {"passed": 1342, "zeros": 1342}
    assert np.abs([one.phasors for one in frames]) == pytest.approx(1, abs=0.01)
    assert np.diff([one.slot for one in frames]).max() / 50 == 3.56


def test_what_the_sender_encodes_the_receiver_returns(tmp_path, ieee30):
    (tmp_path / "fleet.csv").write_text(FLEET.format(rate=50) + "Quiet,,2,,,,,,")
    wiring = load_wiring(ieee30.network, tmp_path / "fleet.csv")
    sent = Frames(50 * NEW_YEAR_2017 + 7, *map(np.array, ([0], [1.02j, -0.3], [49.9], [0, 1])))
    sender = Transmitter(wiring, 50)
    _, message = Parser().feed(sender.encode_configuration(2, 0) + sender.encode(sent))
    got = Receiver(wiring, "lab", Counter()).receive(message)
    assert (got.slot, got.pmus.tolist(), got.breaker_open.tolist()) == (sent.slot, [0], [0, 1])
    assert got.phasors == pytest.approx(sent.phasors)


def test_volts_on_a_case_without_base_voltages_are_refused_at_once(fleet_of, tmp_path):
    check_units(default_wiring(fleet_of("ieee14")))
    (tmp_path / "fleet.csv").write_text(FLEET.format(rate=50))
    with pytest.raises(InputError, match="no base voltage"):
        check_units(load_wiring(fleet_of("ieee14").network, tmp_path / "fleet.csv"))


def orders(client, now_s):
    return [one.order for one in Parser().feed(b"".join(client.commands(now_s)))]


def test_the_client_tries_both_configurations_and_then_asks_for_data():
    client = Client(241, 0)
    assert [orders(client, now) for now in (0, 0.5, 1, 2)] == [[5], [], [6], [5]]
    client.accept(data().configuration, 2.1)
    assert [orders(client, now) for now in (2.1, 4)] == [[Order.START], []]
    client.accept(data().configuration, 4)
    assert orders(client, 5) == []
    assert not client.is_silent(7) and client.is_silent(7.2)


@pytest.mark.parametrize("announced", [True, False])
def test_the_client_holds_back_data_until_it_has_the_changed_configuration(announced):
    client = Client(1, 0)
    client.accept(data(stat=(not announced) << 10), 0)
    client.accept(data().configuration, 0)
    orders(client, 0)
    assert not client.accept(data(stat=announced << 10), 0.1)
    assert orders(client, 0.1) == [Order.SEND_CFG2]
    client.accept(data().configuration, 0.2)
    assert client.accept(data(stat=announced << 10), 0.3)


def test_the_client_asks_again_when_data_no_longer_fit():
    client = Client(1, 0)
    client.accept(data().configuration, 0)
    orders(client, 0)
    client.accept(Unreadable(Stamp(1), "another size"), 3)
    assert orders(client, 3) == [Order.SEND_CFG2]


def test_an_injection_travels_as_a_current_in_amperes(ieee30):
    wiring = default_wiring(fleet_with(ieee30.network, (2, "injection")))
    sent = Frames(60 * NEW_YEAR_2017, *map(np.array, ([0], [0.3j], [60.0], [False])))
    transmitter = Transmitter(wiring)
    configuration, message = Parser().feed(
        transmitter.encode_configuration(2, 0) + transmitter.encode(sent)
    )
    (phasor,) = configuration.stations[0].phasors
    assert (phasor.name, phasor.is_current) == ("INJ2", True)
    assert message.phasors == pytest.approx([0.3j * AMPERES], rel=1e-6)
    assert Receiver(wiring, "lab", Counter()).receive(message).phasors == pytest.approx([0.3j])
