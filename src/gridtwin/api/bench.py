"""Timing the estimators beside their peers."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from gridtwin.benchmarks.speed import bench_estimator, bench_gat
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.loading import load_fleet
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.device import choose_device
from gridtwin.model.gat.weights import has_shipped_model, shipped_model
from gridtwin.model.registry import BUILT_IN_ESTIMATORS, estimator_class

GRIDS = ("ieee30", "ieee300", "activsg2000", "activsg10k")

log = logging.getLogger(__name__)


def bench(
    grids: Sequence[str | Path] = (),
    estimators: Sequence[str] = (),
    *,
    device: str = "cpu",
    seconds: float = 2.0,
) -> list[dict[str, Any]]:
    """One row for each grid, estimator and peer: on one thread, with a PMU at every bus.

    By default every built-in estimator runs, on grids from 30 to 10,000 buses. Where `gat`
    comes with weights, further rows give its accuracy, with the PMUs that it was trained on.
    """
    device, tasks = choose_device(device), estimators or list(BUILT_IN_ESTIMATORS)
    for task in tasks:
        estimator_class(task)
    fleets = [load_fleet(load_grid(grid), "all") for grid in grids or GRIDS]
    if "gat" in tasks or device == "cuda":
        # Loaded first, so that the limit below reaches its threads too.
        import torch  # noqa: F401
    rows = []
    with threadpool_limits(1):
        for fleet in fleets:
            for task in tasks:
                log.info("Timing %s on %s", task, fleet.network.name)
                if task == "gat":
                    rows += list(bench_gat(fleet, device, seconds))
                    if (trained := _fleet_with_weights(fleet.network)) is not None:
                        rows += list(bench_estimator(trained, task, device, seconds))
                else:
                    rows += list(bench_estimator(fleet, task, device, seconds))
    return [asdict(row) for row in rows]


def _fleet_with_weights(network: Network) -> Fleet | None:
    if shipped_model(network) is None:
        return None
    fleet = load_fleet(network, "default")
    return fleet if has_shipped_model(fleet) else None
