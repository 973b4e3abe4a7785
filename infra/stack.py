"""`make stack`: the test-bed of docker-compose.yml, without Docker. Ctrl-C stops all of it."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack

from dotenv import dotenv_values

from infra.compose import Service, services
from infra.servers import ROOT, ServerError, start_servers

DATA = ROOT / ".servers" / "stack"
USUAL_PORTS = (9092, 8086)
BAD_INPUT = 2
STOP_GRACE_S = 20


def main() -> None:
    variables = {k: v or "" for k, v in dotenv_values(ROOT / ".env").items()} | dict(os.environ)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        with ExitStack() as cleanup:
            kafka, influx = start_servers(variables, DATA, cleanup, USUAL_PORTS)
            print(f"Kafka is at {kafka} and InfluxDB at {influx}. Ctrl-C stops.", flush=True)
            _supervise(services(kafka, influx, variables), cleanup)
    except ServerError as error:
        sys.exit(f"stack: {error}")
    except KeyboardInterrupt:
        print("Stopped.")


def _supervise(wanted: Mapping[str, Service], cleanup: ExitStack) -> None:
    """Restart what ends, as compose does, unless it ended over a wrong setting."""
    running: dict[str, subprocess.Popen[bytes]] = {}
    cleanup.callback(_stop_all, running)
    while True:
        for name, service in wanted.items():
            if name in running:
                status = running[name].poll()
                if status is None:
                    continue
                if status == BAD_INPUT:
                    raise ServerError(f"{name} refused its settings, for the reason above.")
                print(f"{name} ended with status {status}; starting it again.", flush=True)
            running[name] = service.start()
        time.sleep(1)


def _stop_all(running: Mapping[str, subprocess.Popen[bytes]]) -> None:
    """In the order of the flow, so that each can finish what the one before has sent."""
    for process in running.values():
        process.terminate()
        try:
            process.wait(STOP_GRACE_S)
        except subprocess.TimeoutExpired:
            process.kill()


if __name__ == "__main__":
    main()
