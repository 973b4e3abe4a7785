from collections import Counter
from dataclasses import replace

import numpy as np
from streams import SLOT, frames

from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.configuration import encode_configuration
from gridtwin.formats.c37118.data import DataCodec
from gridtwin.formats.c37118.gathering import Gathering
from gridtwin.formats.c37118.messages import Format
from gridtwin.formats.c37118.parser import Parser
from gridtwin.formats.c37118.receiver import Converter, Receiver, Stream
from gridtwin.formats.c37118.transmitter import Transmitter


def stream_of(sender, pmu, sent, number_format):
    """One PMU's configuration and frame, in a number format of its own."""
    raw = sender.encode_configuration(2, 0, pmu) + sender.encode_each(sent)[pmu]
    configuration, data = Parser().feed(raw)
    (station,) = configuration.stations
    specs = tuple(replace(spec, scale=0.5 if spec.is_current else 9) for spec in station.phasors)
    station = replace(station, format=Format(number_format), phasors=specs)
    configuration = replace(configuration, stations=(station,))
    data = replace(data, stat=np.array([(pmu == 4) << 14]))
    return b"".join(encode_configuration(configuration)) + DataCodec(configuration).encode(data)


def test_streams_decoded_together_give_what_each_gives_alone(fleet_of):
    fleet, counts, counts_alone = fleet_of("ieee30", "all"), Counter(), Counter()
    wiring = default_wiring(fleet)
    sender, converter = Transmitter(wiring, separate=True), Converter(wiring, counts)
    gathering, streams = Gathering(converter), [Stream(converter, "lab") for _ in range(30)]
    # Then half fall silent, and the others change their formats.
    for slot, pmus in ((SLOT, range(29, -1, -1)), (SLOT + 1, range(0, 30, 2))):
        sent, alone = frames(fleet, slot, open_channels=[1, 40]), []
        for pmu in pmus:
            raw = stream_of(sender, pmu, sent, (pmu + slot) % 16)
            gathering.add(streams[pmu], Parser().scan(raw)[1])
            alone += filter(
                None, [Receiver(wiring, "", counts_alone).receive(Parser().feed(raw)[1])]
            )
        (together,) = gathering.take()
        assert together.slot == slot and together.breaker_open.any()
        for name in ("pmus", "phasors", "frequency_hz", "breaker_open"):
            expected = np.concatenate([getattr(one, name) for one in alone])
            np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-12)
    assert counts == counts_alone == {"passed": 43, "pmu_error": 2}
