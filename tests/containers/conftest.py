"""docker-compose.yml on whatever engine `docker` reaches, as a project of its own."""

import json
import os
import shutil
import subprocess

import pytest

from infra.servers import ROOT

PROJECT = "gridtwin-test"


def docker(*arguments, check=True):
    done = subprocess.run(["docker", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
    return done


class Compose:
    def __init__(self):
        plugin = docker("compose", "version", check=False).returncode == 0
        program = ["docker", "compose"] if plugin else ["docker-compose"]
        # Neither the user's .env nor their variables may change what is tested.
        self._command = [*program, "-p", PROJECT, "--env-file", os.devnull]
        self._command += ["-f", "docker-compose.yml", "-f", "docker-compose.host.yml"]
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith("GRIDTWIN_")}
        self._environment.setdefault("TORCH_BACKEND", "none")
        self.definitions = json.loads(self("--profile", "*", "config", "--format", "json"))[
            "services"
        ]

    def __call__(self, *arguments, **variables):
        done = subprocess.run(
            [*self._command, *arguments],
            cwd=ROOT,
            env=self._environment | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    def build(self):
        """One image after the other, so that each finds the layers of the one before."""
        for name, service in self.definitions.items():
            if build := service.get("build"):
                arguments = [f"--build-arg={k}={v}" for k, v in build.get("args", {}).items()]
                arguments += ["--network=host", "-t", f"{PROJECT}-{name}"]
                docker("build", *arguments, "-f", build["dockerfile"], ".")

    def up(self, *arguments, **variables):
        self("up", "--detach", "--no-build", *arguments, **variables)

    def remove(self):
        self("--profile", "*", "down", "--volumes", "--timeout", "1")


@pytest.fixture(scope="module")
def compose():
    if not shutil.which("docker") or docker("info", check=False).returncode:
        pytest.fail("No Docker engine answers. Start one, or name it in DOCKER_HOST.")
    made = Compose()
    made.build()
    made.remove()
    yield made
    print(made("--profile", "*", "logs", "--tail", "30"))
    made.remove()
