import functools
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LONGEST_FIRST = ("servers", "training", "test_wheel.py", "dashboard", "services", "benchmarks")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist a file stays on one worker, as do all that share the servers."""

    def part(item):
        return item.path.relative_to(Path(__file__).parent).parts[0]

    for item in items:
        group = "servers" if part(item) == "servers" else item.location[0]
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: (*LONGEST_FIRST, part(item)).index(part(item)))


@pytest.fixture(scope="session")
def reference_data():
    """Public data with known answers, which lies beside the checkout and is read in place."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip(f"no public reference data in {REFERENCE_DATA}")
    return REFERENCE_DATA


@pytest.fixture(scope="session")
def fleet_of():
    """fleet_of("ieee118", "all"), made once for all tests."""
    grid_of = functools.cache(load_grid)
    return functools.cache(lambda grid, fleet="default": load_fleet(grid_of(grid), fleet))


@pytest.fixture(scope="session")
def ieee30(fleet_of):
    """The paper's fleet."""
    return fleet_of("ieee30")


@pytest.fixture(scope="session")
def gridtwin():
    """Run the command line in a process of its own, as a user does."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "gridtwin", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    return run
