"""gridtwin's services as docker-compose.yml defines them, run as plain processes.

Commands, mounted files and variables are the file's own. Only the servers' addresses and the
mount points are translated, so whatever runs this way also checks that file.
"""

import os
import re
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import yaml

from infra.servers import ROOT

COMPOSE_FILE = ROOT / "docker-compose.yml"
KAFKA_ADDRESS = "kafka:19092"
INFLUX_URL = "http://influxdb:8086"


@dataclass(frozen=True)
class Service:
    command: list[str]
    environment: dict[str, str]
    directory: Path

    def start(
        self, *arguments: str, stdout: IO[bytes] | None = None, stderr: IO[bytes] | None = None
    ) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [*self.command, *arguments],
            env=self.environment,
            cwd=self.directory,
            stdout=stdout,
            stderr=stderr,
            process_group=0,
        )


def services(
    kafka: str, influx: str, variables: Mapping[str, str], profile: str = ""
) -> dict[str, Service]:
    """The services that `docker compose up` would build and start, with this profile if any."""
    definitions = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
    # A container listens on all its interfaces, but a plain process must not.
    addresses = {KAFKA_ADDRESS: kafka, INFLUX_URL: influx, "0.0.0.0": "127.0.0.1"}
    return {
        name: _service(definition, addresses, variables)
        for name, definition in definitions.items()
        if "build" in definition and profile in definition.get("profiles", [profile])
    }


def _service(
    definition: Mapping[str, Any], addresses: Mapping[str, str], variables: Mapping[str, str]
) -> Service:
    mounts = [volume.split(":")[:2] for volume in definition["volumes"]]

    def local(value: object) -> str:
        text = re.sub(
            r"\$\{(\w+):-([^}]*)\}", lambda match: variables.get(match[1]) or match[2], str(value)
        )
        for source, target in mounts:
            if text == target or text.startswith(f"{target}/"):
                return str(ROOT / source) + text.removeprefix(target)
        return addresses.get(text, text)

    program, *arguments = map(local, definition["command"])
    # As in a container, only the settings that the file passes on reach the service.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("GRIDTWIN_")}
    environment |= {key: local(value) for key, value in definition["environment"].items()}
    command = [str(Path(sys.executable).with_name(program)), *arguments]
    return Service(command, environment, Path(local(definition["working_dir"])))
