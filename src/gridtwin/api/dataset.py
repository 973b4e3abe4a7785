"""Writing labelled data, and loading it as graphs."""

from pathlib import Path
from typing import TYPE_CHECKING

from gridtwin.errors import InputError
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.simulation.scenario import load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.progress import progress_bar
from gridtwin.training.dataset import write_dataset

if TYPE_CHECKING:
    from gridtwin.training.dataset_graphs import SnapshotGraphs

START_S = 1_704_067_200
"""2024-01-01. A fixed start, so that a seed gives the same files."""


def make_dataset(
    grid: str | Path,
    output: str | Path,
    *,
    fleet: str | Path = "default",
    scenario: str | Path = "default",
    snapshots: int = 1000,
    rate_hz: int | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> Path:
    """Run a scenario and write its measurements, true states and fault labels to a folder."""
    if snapshots < 1:
        raise InputError(f"snapshots is {snapshots}. It must be 1 or more.")
    pmus = load_fleet(load_grid(grid), fleet, rate_hz)
    simulator = Simulator(pmus, load_scenario(scenario), seed, START_S * pmus.rate_hz)
    with progress_bar("Simulating", progress) as report:
        write_dataset(Path(output), simulator, snapshots, report)
    return Path(output)


def load_dataset(folder: str | Path) -> "SnapshotGraphs":
    """A torch_geometric dataset with one graph for each snapshot."""
    from gridtwin.training.dataset_graphs import SnapshotGraphs

    return SnapshotGraphs(Path(folder))
