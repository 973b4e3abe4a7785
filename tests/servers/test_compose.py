"""What docker-compose.yml promises, as far as that can be checked without a Docker engine."""

import re
import xml.etree.ElementTree as ElementTree

import pytest
import yaml

from gridtwin.services.settings import load_settings, setting_names, variable
from infra.compose import COMPOSE_FILE
from infra.servers import POM, ROOT

SERVICES = yaml.safe_load(COMPOSE_FILE.read_text())["services"]


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_restarts_listens_on_loopback_and_is_pinned(name):
    service = SERVICES[name]
    assert service["restart"] == ("no" if name == "stress" else "unless-stopped")
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    if "build" in service:
        dockerfile = (ROOT / service["build"]["dockerfile"]).read_text()
        assert re.search(r"^FROM \S+:\d+\.\d+\.\d+", dockerfile, re.MULTILINE)
        assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    else:
        assert re.search(r":\d+\.\d+\.\d+$", service["image"])
        assert service["healthcheck"]["test"] and service["volumes"]


def test_the_tests_run_the_kafka_version_that_compose_runs():
    version = ElementTree.parse(POM).findtext("{*}dependencies/{*}dependency/{*}version")
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{version}"


def test_the_gpu_override_sets_real_settings_for_gat_on_cuda():
    override = yaml.safe_load((ROOT / "docker-compose.gpu.yml").read_text())["services"]["process"]
    names = {variable(name): name for name in setting_names()}
    defaults = {k: re.sub(r"\$\{\w+:-(.*)\}", r"\1", v) for k, v in override["environment"].items()}
    estimation = load_settings(None, {names[k]: v for k, v in defaults.items()}).estimation
    assert (estimation.estimators, estimation.device) == (("gat",), "cuda")
