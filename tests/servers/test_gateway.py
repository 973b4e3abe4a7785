"""Simulator → C37.118 → gateway → Kafka → estimates, beside the same frames taken directly."""

import contextlib
import re
import resource
import select
import socket
import threading
from collections import Counter

import numpy as np
import pandas as pd
from release.surface import lost_keys
from streams import SLOT, frames, wait_until

from gridtwin.api.estimate import estimate_table
from gridtwin.fleet.wiring import default_wiring
from gridtwin.formats.c37118.framing import BODY, FrameType, stamp_of, wrap
from gridtwin.formats.c37118.transmitter import Transmitter
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.producers.replay import raw_frames


class Cable(threading.Thread):
    """Relays one TCP connection at a time, and drops it when `cut` is set."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.listener, self.target = socket.create_server(("127.0.0.1", 0)), ("127.0.0.1", port)
        self.cut = threading.Event()
        self.start()

    def run(self):
        with contextlib.suppress(OSError):
            while True:
                with (
                    self.listener.accept()[0] as near,
                    socket.create_connection(self.target) as far,
                ):
                    self.relay({near: far, far: near})

    def relay(self, other):
        while not self.cut.is_set():
            for link in select.select(list(other), [], [], 0.05)[0]:
                if not (raw := link.recv(4096)):
                    return
                other[link].sendall(raw)
        self.cut.clear()


def test_the_gateway_gives_the_direct_estimates_and_resumes_after_a_cut(bed, tmp_path):
    table, states = tmp_path / "direct.parquet", tmp_path / "states.parquet"
    worker = bed.start("process", "--estimator=wls")
    device = bed.start("produce", "--serve", 0, "--record", table).wait_for("Serving")
    cable = Cable(int(re.search(r"127\.0\.0\.1:(\d+)", device.log)[1]))
    with cable.listener:
        gateway = bed.start("gateway", f"tcp://127.0.0.1:{cable.listener.getsockname()[1]}")
        gateway.wait_for("using 10 of 10 PMUs")
        wait_until(lambda: len(bed.slots_with_a_frame()) > 30)
        cable.cut.set()
        gateway.wait_for("is back")
        resumed = bed.slots_with_a_frame()[-1]
        wait_until(lambda: bed.slots_with_a_frame()[-1] > resumed + 60)
        report = gateway.stop()
    assert not lost_keys("gateway", report) | lost_keys("produce --serve", device.stop())
    slots = bed.slots_with_a_frame()
    wait_until(lambda: sum(bool(one.estimate) for one in bed.results()) == len(slots))
    assert worker.stop()["frames"]["used"] == report["frames"]["sent"]
    assert report["c37118"]["connections_lost"] >= 1 and np.diff(slots).max() > 1

    estimate_table("ieee30", table, states, estimator="wls")
    direct = pd.read_parquet(states).astype({"time": "int64"}).set_index("time")
    for estimate in filter(None, (one.estimate for one in bed.results())):
        rows = direct.loc[slot_time_ns(estimate.snapshot.slot, 60)]
        expected = rows.vm_pu * np.exp(1j * np.radians(rows.va_deg))
        # The format's floats have 24 bits, and so have those of the estimates topic.
        np.testing.assert_allclose(estimate.main.voltage_pu, expected, rtol=0, atol=2e-6)


@contextlib.contextmanager
def sending(first, then):
    """The address of a device that sends `first`, and `then` again and again."""

    def serve():
        with contextlib.suppress(OSError), listener.accept()[0] as link:
            link.sendall(first)
            while not select.select([link], [], [], 0.02)[0] or link.recv(4096):
                link.sendall(then)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def test_separate_devices_lose_no_frame_to_bad_ones_to_a_full_disk_or_to_sigterm(
    bed, fleet_of, tmp_path
):
    fleet, most_bytes = fleet_of("ieee30", "all"), 20_000
    devices = bed.start("produce", "--fleet=all", "--serve=0", "--separate").wait_for("Serving")
    where = re.search(r"127\.0\.0\.1:\d+", devices.log)[0]
    addresses = [f"tcp://{where}?id={row + 2}" for row in range(30)]
    sender = Transmitter(default_wiring(fleet), separate=True)
    configuration = sender.encode_configuration(2, 0, 0)
    frame = sender.encode_each(frames(fleet, SLOT))[0]
    within_a_second = wrap(FrameType.DATA, stamp_of(frame)._replace(quality=10), frame[BODY])
    version_3 = wrap(FrameType.DATA, stamp_of(frame)._replace(version=3), frame[BODY])
    with (
        sending(b"", bytes.fromhex("aa01ffff") * 150) as garbage,
        sending(configuration, within_a_second) as unsure,
        sending(configuration, version_3) as newer,
    ):
        flags = "--fleet=all", "--record", tmp_path / "raw"
        gateway = bed.start("gateway", *addresses, garbage, unsure, newer, *flags)
        gateway.wait_for("using 1 of 1 PMUs", 31)
        for words in ("damaged bytes", "(time_error)", "protocol version 3"):
            gateway.wait_for(words)
        # No file of that process may grow past this, as if the disk were full.
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
        gateway.wait_for("The recording ends here")
        assert gateway.health() == 503
        before = bed.frames_in_kafka(fleet)
        wait_until(lambda: bed.frames_in_kafka(fleet) > before + 300)
        report = gateway.stop()

    published = report["frames"]["sent"]
    assert devices.stop()["frames"]["delivered"] == published == bed.frames_in_kafka(fleet)
    assert {"damaged", "time_error", "unreadable"} <= report["c37118"].keys()
    files = list((tmp_path / "raw").glob("*_id_*"))
    assert len(files) == 30
    assert len(list(raw_frames(default_wiring(fleet), files, Counter()))) > 30 * 30
