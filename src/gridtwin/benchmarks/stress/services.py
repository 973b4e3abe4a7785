"""gridtwin's services as child processes."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gridtwin.errors import GridtwinError, InputError

_BAD_INPUT = 2
_STOP_GRACE_S = 30


class Service:
    def __init__(
        self, name: str, command: Sequence[str], environment: Mapping[str, str], folder: Path
    ):
        self.name = name
        self._log, self._report = folder / f"{name}.log", folder / f"{name}.json"
        with self._log.open("wb") as log, self._report.open("wb") as report:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gridtwin", *command, "--json"],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=report,
                stderr=log,
                # Ctrl-C must reach only the parent, which stops these in order.
                process_group=0,
            )
        self.pid = self._process.pid

    def running(self) -> bool:
        """False once it has ended well. If it has failed, this raises its error."""
        status = self._process.poll()
        # The request to stop kills a process that was already on its way out.
        if not status or self._report.stat().st_size:
            return status is None
        lines = self._log.read_text(errors="replace").splitlines()
        if status == _BAD_INPUT and lines:
            raise InputError(lines[-1].removeprefix("gridtwin: "))
        ending = "\n".join(lines[-20:])
        raise GridtwinError(f"{self.name} ended with status {status}. Its log ends:\n{ending}")

    def logged(self, pattern: str) -> re.Match[str] | None:
        self.running()
        return re.search(pattern, self._log.read_text(errors="replace"))

    def stop(self) -> None:
        """Ask it to finish. Do so once: a second request kills it."""
        self._process.terminate()

    def report(self) -> dict[str, Any]:
        """What it printed as it ended."""
        try:
            self._process.wait(_STOP_GRACE_S)
        except subprocess.TimeoutExpired:
            self.close()
        self.running()
        return dict(json.loads(self._report.read_text().splitlines()[-1]))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
