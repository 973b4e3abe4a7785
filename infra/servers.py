"""Real Kafka and InfluxDB on loopback, without Docker: for `make stack` and for the tests.

Each keeps its ports and its data from one start to the next, so it can be killed and restarted.
"""

import base64
import hashlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
POM = ROOT / "infra" / "kafka" / "pom.xml"
START_TIMEOUT_S = 180
_ports_given: set[int] = set()


class ServerError(Exception):
    """A server cannot be installed or started."""


class MissingToolError(ServerError):
    """A program that a server needs is not on this machine."""


def free_port() -> int:
    """Never the same twice: until a server has bound a port, the system may offer it again."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = int(probe.getsockname()[1])
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def tool(name: str, package: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise MissingToolError(
            f"{name} is not on the PATH. Install {package}, or run `make tools`."
        )
    return path


def kafka_jars() -> Path:
    """The folder of the broker's jars, which Maven fetches once for each version of the pom."""
    jars = ROOT / ".servers" / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    if not jars.is_dir():
        maven = tool("mvn", "Maven")
        jars.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
            _run([maven, "-B", "-q", "-f", str(POM), goal, f"-DoutputDirectory={scratch}/jars"])
            if not jars.is_dir():
                Path(scratch, "jars").rename(jars)
    return jars


def _run(command: list[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ServerError(f"{Path(command[0]).name} failed:\n{(done.stdout + done.stderr)[-3000:]}")


class Server(ABC):
    def __init__(self, directory: Path, port: int | None) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory.resolve()
        self.port = port or free_port()
        self.log = self.directory / "server.log"
        self.process: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Write the configuration, and return the command."""

    def start(self) -> None:
        """Returns before the server listens, so that several can start side by side."""
        if self.is_listening():
            raise ServerError(f"Port {self.port} is in use. Is the test-bed running already?")
        command = self._prepare()
        with self.log.open("ab") as log:
            # In a group of its own, so that Ctrl-C reaches the services first. Not in a session of
            # its own: Linux may compare priorities only within one.
            self.process = subprocess.Popen(command, stdout=log, stderr=log, process_group=0)

    def wait_until_up(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not self.is_listening():
            if (
                self.process is None
                or self.process.poll() is not None
                or time.monotonic() > deadline
            ):
                tail = self.log.read_text(errors="replace")[-3000:]
                raise ServerError(f"{type(self).__name__} did not start. Its log ends:\n{tail}")
            time.sleep(0.1)

    def stop(self) -> None:
        if self.process is not None:
            self.process.terminate()
            try:
                self.process.wait(30)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Kafka(Server):
    """One KRaft node. `properties` add to its configuration or override it."""

    def __init__(
        self, directory: Path, port: int | None = None, properties: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(directory, port)
        self.address = f"127.0.0.1:{self.port}"
        controller = f"127.0.0.1:{free_port()}"
        self.properties = {
            "node.id": "1",
            "process.roles": "broker,controller",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "log.dirs": (self.directory / "data").as_posix(),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": "0",
            "log.retention.check.interval.ms": "30000",
            "offsets.topic.num.partitions": "2",
            "offsets.topic.replication.factor": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "share.coordinator.state.topic.replication.factor": "1",
            "share.coordinator.state.topic.min.isr": "1",
            # A killed node may register again once its old session has run out.
            "broker.session.timeout.ms": "4000",
            "broker.heartbeat.interval.ms": "500",
            **(properties or {}),
        }

    def _prepare(self) -> list[str]:
        file = self.directory / "server.properties"
        file.write_text("".join(f"{key}={value}\n" for key, value in self.properties.items()))
        java = [
            tool("java", "Java 17 or later"),
            "-Xmx1g",
            # The optimising compiler would take a core for minutes, to no gain at these rates.
            "-XX:TieredStopAtLevel=1",
            "-XX:MaxGCPauseMillis=20",
            "-Dorg.slf4j.simpleLogger.showDateTime=true",
            "-cp",
            f"{kafka_jars()}{os.sep}*",
        ]
        if not (self.directory / "data" / "meta.properties").exists():
            cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            _run(
                [
                    *java,
                    "kafka.tools.StorageTool",
                    "format",
                    f"--cluster-id={cluster}",
                    "-c",
                    str(file),
                ]
            )
        return [*java, "kafka.Kafka", str(file)]


class Influx(Server):
    """InfluxDB 1.x. `http` holds further lines for the [http] table of its configuration."""

    def __init__(self, directory: Path, port: int | None = None, http: str = "") -> None:
        super().__init__(directory, port)
        self.url = f"http://127.0.0.1:{self.port}"
        self._http = http

    def _prepare(self) -> list[str]:
        file, data = self.directory / "influxdb.conf", self.directory.as_posix()
        file.write_text(
            f"""\
# Upstream's builds and Debian's spell this switch differently.
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{free_port()}"
[meta]
dir = "{data}/meta"
[data]
dir = "{data}/data"
wal-dir = "{data}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{self.port}"
log-enabled = false
{self._http}
"""
        )
        # Storing can wait, and its compactions would otherwise take both cores of a small machine.
        return ["nice", tool("influxd", "InfluxDB 1.x"), "run", "-config", str(file)]


def start_servers(
    variables: Mapping[str, str], data: Path, cleanup: ExitStack, ports: tuple[int, int] = (0, 0)
) -> tuple[str, str]:
    """The addresses of Kafka and InfluxDB. Each that the variables do not name is started."""
    kafka, influx = variables.get("GRIDTWIN_KAFKA_SERVERS"), variables.get("GRIDTWIN_INFLUX_URL")
    own: list[Server] = []
    if not kafka:
        own.append(broker := Kafka(data / "kafka", ports[0]))
        kafka = broker.address
    if not influx:
        own.append(database := Influx(data / "influxdb", ports[1]))
        influx = database.url
    for server in own:
        print(f"Starting {type(server).__name__}; its log is {server.log}", file=sys.stderr)
        server.start()
        cleanup.callback(server.stop)
    for server in own:
        server.wait_until_up()
    return kafka, influx
