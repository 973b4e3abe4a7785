"""The package as users install it: a wheel, in a new environment outside the checkout."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def uv(*arguments):
    program = shutil.which("uv", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("uv is missing; `make test` has it")
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    files = (path for path in (ROOT / "src").rglob("*") if path.is_file())
    expected = {
        p.relative_to(ROOT / "src").as_posix() for p in files if "__pycache__" not in p.parts
    }
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == expected


def lend_compiled_loops(installed):
    """The same sources would take a minute to compile again. numba knows them by size and date."""
    for cached in (ROOT / "src").rglob("*.nb[ic]"):
        source = cached.parents[1] / f"{cached.name.partition('.')[0]}.py"
        copy = installed / source.relative_to(ROOT / "src")
        if source.exists():
            os.utime(copy, ns=(source.stat().st_atime_ns, source.stat().st_mtime_ns))
            (copy.parent / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(cached, copy.parent / "__pycache__")


@pytest.mark.timeout(600)
def test_the_installed_demo_runs_with_its_models_and_its_page(wheel, tmp_path):
    uv("venv", "--python", sys.executable, tmp_path / "env")
    uv("pip", "install", "--python", tmp_path / "env", "-c", ROOT / "requirements.lock", wheel)
    lend_compiled_loops(next((tmp_path / "env").glob("lib/*/site-packages")))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [tmp_path / "env/bin/gridtwin", "demo", "--no-browser", "--port", str(port), "--json"]
    page = None
    with subprocess.Popen(
        [*command, "--duration", "3"], cwd=tmp_path, stdout=subprocess.PIPE
    ) as demo:
        while page is None and demo.poll() is None:
            try:
                page = urllib.request.urlopen(f"http://127.0.0.1:{port}/", timeout=30).read()
            except OSError:
                time.sleep(0.2)
        output = demo.communicate()[0]
    assert demo.returncode == 0
    assert b"<canvas" in page
    report = json.loads(output.splitlines()[-1])
    assert report["estimates"] == 180
    assert max(report["mse"]["guided"], report["mse"]["gat"]) < 1e-5
