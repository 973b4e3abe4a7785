"""What processes take of the machine."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import psutil

_LOOPBACK = ("127.0.0.1", "localhost", "::1", "[::1]")


@dataclass(frozen=True)
class UsageSample:
    """The state of a step at one moment."""

    time_s: float
    backlog_s: Mapping[str, float]
    """By service, how much of the stream it has not committed. Empty if the broker is away."""
    cpu_s: Mapping[str, float]
    memory_mb: Mapping[str, float]
    idle_s: float
    """Summed over the machine's cores."""


def take_sample(
    time_s: float, backlog_s: Mapping[str, float], processes: Mapping[str, psutil.Process]
) -> UsageSample:
    cpu_s, memory_mb = {}, {}
    for name, process in processes.items():
        with contextlib.suppress(psutil.Error), process.oneshot():
            if resident := process.memory_info().rss:
                memory_mb[name], cpu_s[name] = resident / 1e6, sum(process.cpu_times()[:2])
    machine = psutil.cpu_times()
    return UsageSample(
        time_s, backlog_s, cpu_s, memory_mb, machine.idle + getattr(machine, "iowait", 0)
    )


def local_server(host: str | None, port: int | None) -> psutil.Process | None:
    """The process that listens at an address, if it is on this machine and can be seen."""
    if host in _LOOPBACK:
        with contextlib.suppress(psutil.Error):
            for socket in psutil.net_connections("tcp"):
                if socket.status == psutil.CONN_LISTEN and socket.laddr.port == port and socket.pid:
                    server = psutil.Process(socket.pid)
                    # A port that Docker publishes belongs to its proxy, not to the server.
                    return None if "docker" in server.name() else server
    return None
