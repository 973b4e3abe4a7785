"""The numerical code that ANDES generates from its models' equations, once for each version.

Left to itself it forks the caller, threads and all, and writes into ~/.andes file by file, where a
second process would read half of it.
"""

import errno
import logging
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from gridtwin.errors import GridtwinError, InputError

_GENERATE = "import andes, sys; andes.System(default_config=True, pycode_path=sys.argv[1])"

log = logging.getLogger(__name__)


def generated_code() -> Path:
    """Its folder, which appears whole or not at all."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridtwin"
    folder = cache / f"andes-{version('andes')}"
    try:
        if folder.is_dir():
            return folder
        log.info("ANDES generates its code into %s. That takes about 20 s, this once.", folder)
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as scratch:
            unfinished = Path(scratch, "code")
            command = [sys.executable, "-P", "-c", _GENERATE, str(unfinished)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise GridtwinError(f"ANDES could not generate its code: {done.stderr[-500:]}")
            unfinished.rename(folder)
    except OSError as error:
        if error.errno == errno.ENOTEMPTY:
            # Another process was quicker.
            return folder
        raise InputError(
            f"ANDES's code cannot be kept in {cache}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that can be written."
        ) from error
    return folder


if __name__ == "__main__":
    generated_code()
