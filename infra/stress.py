"""`make stress`: `gridtwin stress` on a Kafka and an InfluxDB that last only as long as it does."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from infra.servers import ROOT, ServerError, start_servers

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    # Not the system's temporary folder, which may be in memory.
    (parent := ROOT / ".servers").mkdir(exist_ok=True)
    try:
        with ExitStack() as cleanup:
            data = Path(cleanup.enter_context(TemporaryDirectory(prefix="stress-", dir=parent)))
            kafka, influx = start_servers(os.environ, data, cleanup)
            stress = subprocess.Popen(
                [sys.executable, "-m", "gridtwin", "stress", *sys.argv[1:]],
                env={**os.environ, "GRIDTWIN_KAFKA_SERVERS": kafka, "GRIDTWIN_INFLUX_URL": influx},
                process_group=0,
            )
            # It needs the servers until it has reported.
            for number in STOP_SIGNALS:
                signal.signal(number, lambda *_: stress.terminate())
            sys.exit(stress.wait())
    except ServerError as error:
        sys.exit(f"stress: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped.")


if __name__ == "__main__":
    main()
