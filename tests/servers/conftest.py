"""Real Kafka and InfluxDB: those that GRIDTWIN_TEST_KAFKA and GRIDTWIN_TEST_INFLUX name, or own.

Tests that kill or secure a server always take the `own_` one.
"""

import os
import subprocess
from pathlib import Path

import pytest
from servers.bed import PASSWORD, USER, Bed

from infra.servers import Influx, Kafka, MissingToolError, free_port, tool


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.servers)


def _needing_tools(job):
    try:
        return job()
    except MissingToolError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


def _serving(server):
    _needing_tools(server.start)
    try:
        server.wait_until_up()
        yield server
    finally:
        server.kill()


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """A self-signed certificate for 127.0.0.1, in one PEM file with its key."""
    folder = tmp_path_factory.mktemp("tls")
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=gridtwin"
    command = [_needing_tools(lambda: tool("openssl", "OpenSSL")), *request.split()]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    both = folder / "both.pem"
    both.write_text((folder / "key.pem").read_text() + (folder / "cert.pem").read_text())
    return both


@pytest.fixture(scope="session")
def secure_address():
    """Where `own_kafka` also listens, with TLS and SASL."""
    return f"127.0.0.1:{free_port()}"


@pytest.fixture(scope="session")
def own_kafka(tmp_path_factory, certificate, secure_address):
    server = Kafka(tmp_path_factory.mktemp("kafka"))
    server.properties["listeners"] += f",SASL_SSL://{secure_address}"
    server.properties["listener.security.protocol.map"] += ",SASL_SSL:SASL_SSL"
    login = "org.apache.kafka.common.security.plain.PlainLoginModule"
    users = f'{login} required user_{USER}="{PASSWORD}";'
    server.properties |= {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(certificate),
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": users,
    }
    yield from _serving(server)


@pytest.fixture(scope="session")
def own_influx(tmp_path_factory):
    yield from _serving(Influx(tmp_path_factory.mktemp("influx")))


@pytest.fixture(scope="session")
def secure_influx(tmp_path_factory, certificate):
    """With HTTPS and passwords on, no user yet, and a small limit on requests."""
    http = f'https-enabled = true\nhttps-certificate = "{certificate}"\nauth-enabled = true'
    folder = tmp_path_factory.mktemp("secure-influx")
    yield from _serving(Influx(folder, http=f"{http}\nmax-body-size = 2000"))


@pytest.fixture(scope="session")
def kafka_address(request):
    return os.environ.get("GRIDTWIN_TEST_KAFKA") or request.getfixturevalue("own_kafka").address


@pytest.fixture(scope="session")
def influx_url(request):
    return os.environ.get("GRIDTWIN_TEST_INFLUX") or request.getfixturevalue("own_influx").url


@pytest.fixture
def bed(kafka_address, influx_url, tmp_path):
    """A test-bed with topics and a database of its own, and no service started yet."""
    with Bed(kafka_address, influx_url, tmp_path) as made:
        yield made


@pytest.fixture
def own_bed(own_kafka, own_influx, tmp_path):
    """The same on servers that the test may kill. They are brought back afterwards."""
    with Bed(own_kafka.address, own_influx.url, tmp_path) as made:
        yield made
    for server in (own_kafka, own_influx):
        if server.process.poll() is not None:
            server.start()
            server.wait_until_up()
