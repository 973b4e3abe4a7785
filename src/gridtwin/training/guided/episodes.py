"""Training snapshots over many grids and fleets, each posed on a factor graph."""

from dataclasses import dataclass

import numpy as np
from torch_geometric.data import HeteroData

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.grid.cases import load_grid
from gridtwin.grid.fleet import fleet_at
from gridtwin.grid.network import Network
from gridtwin.grid.placement import place_pmus
from gridtwin.model.factor_graph import FactorGraph, Problem
from gridtwin.model.guided.features import Features
from gridtwin.model.guided.network import to_pyg
from gridtwin.model.readings import read
from gridtwin.simulation.samples import OperatingPoint, draw_operating_points, draw_sample
from gridtwin.training.guided.recipe import GuidedRecipe

WRONG_SQUARED_ERROR = 30.0
"""A factor is labelled wrong if the true state misses it by this: 5.5 σ."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A fleet, with everything that snapshots of it share."""

    graph: FactorGraph
    features: Features
    data: HeteroData
    points: list[OperatingPoint]


@dataclass(frozen=True, eq=False)
class Episode:
    stage: Stage
    problem: Problem
    truth_pu: ComplexArray
    wrong: BoolArray
    """For each judged factor. A prior is wrong where a real event has overtaken the case."""
    tolerated_pu2: FloatArray
    """For each bus, a squared error that the right beliefs would leave too."""


def make_stages(recipe: GuidedRecipe, grid: str, rng: np.random.Generator) -> list[Stage]:
    network = load_grid(grid)
    points = [
        point
        for operation in recipe.operation
        for point in draw_operating_points(network, recipe.points_per_grid, operation, rng)
    ]
    fewest, stages = place_pmus(network), []
    for _ in range(recipe.fleets_per_grid):
        variance = float(np.exp(rng.uniform(*np.log(recipe.variance))))
        graph = FactorGraph(
            fleet_at(network, _placement(network, fewest, rng)).with_variance(variance)
        )
        stages.append(Stage(graph, Features(graph), to_pyg(graph), points))
    return stages


def draw_episodes(
    recipe: GuidedRecipe, stages: list[Stage], rng: np.random.Generator
) -> list[Episode]:
    """A batch, each episode on a stage of its own, because a graph holds one problem at a time."""
    episodes: list[Episode] = []
    for index in rng.permutation(len(stages)):
        stage = stages[index]
        graph, point = stage.graph, stage.points[rng.integers(len(stage.points))]
        corruption = recipe.corruption[rng.integers(len(recipe.corruption))]
        sample = draw_sample(graph.fleet, point, corruption, rng)
        problem = graph.pose(read(graph.fleet, sample.snapshot), sample.snapshot.open_branches)
        if problem is None:
            continue
        truth = sample.truth.voltage_pu
        wrong = graph.system.squared_errors(truth)[: len(problem.present)] > WRONG_SQUARED_ERROR
        graph.solve((problem.present & ~wrong).astype(np.float64))
        tolerated = graph.system.sigma_pu**2
        episodes.append(Episode(stage, problem, truth, wrong, tolerated + tolerated.mean()))
        if len(episodes) == recipe.batch:
            break
    return episodes


def _placement(network: Network, fewest: IntArray, rng: np.random.Generator) -> IntArray:
    size = len(network.buses)
    scattered = rng.permutation(size)
    choices = (
        fewest,
        np.union1d(fewest, scattered[: rng.integers(size // 2)]),
        scattered[: rng.integers(max(size // 6, 3), size // 2 + 4)],
        scattered,
    )
    return np.sort(choices[rng.choice(len(choices), p=(0.35, 0.2, 0.15, 0.3))])
