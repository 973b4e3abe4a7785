"""Training snapshots over many grids and fleets, each posed on a factor graph."""

from dataclasses import dataclass, replace

import numpy as np
from torch_geometric.data import HeteroData

from gridtwin.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gridtwin.fleet.calibration import corrected, gain_of
from gridtwin.fleet.fleet import Fleet, fleet_at
from gridtwin.fleet.placement import place_pmus
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.graph.factor_graph import FactorGraph
from gridtwin.model.graph.problems import Problem
from gridtwin.model.graph.readings import read
from gridtwin.model.guided.features import Features
from gridtwin.model.guided.network import to_pyg
from gridtwin.model.guided.rounds import first_solve
from gridtwin.simulation.disturbances import OperatingPoint
from gridtwin.simulation.samples import draw_operating_points, draw_sample, with_breakers
from gridtwin.training.guided.recipe import FieldWorld, GuidedRecipe

WRONG_SQUARED_ERROR = 30.0
"""A factor is labelled wrong if the true state misses it by this: 5.5 σ."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A fleet, with everything that snapshots of it share."""

    graph: FactorGraph
    features: Features
    data: HeteroData
    points: list[OperatingPoint]


class Episode:
    """One snapshot on its way through the rounds, as `decide` takes it."""

    def __init__(self, stage: Stage, problem: Problem, truth_pu: ComplexArray) -> None:
        self.stage, self.truth_pu, graph = stage, truth_pu, stage.graph
        graph.revise(problem, truth_pu)
        graph.solve((problem.present & ~self.wrong()).astype(np.float64))
        self.tolerated_pu2: FloatArray = graph.system.sigma_pu**2
        """For each bus, a squared error that the right beliefs would leave too."""
        self.tolerated_pu2 += np.median(self.tolerated_pu2)
        graph.system.set_factors(problem.factors)
        self.problem, (self._believed, self._trust, _), self._fit = first_solve(graph, problem)
        stage.features.start(self.problem)

    def question(self, done: int) -> Float32Array:
        """The features of the last solve, a row for each factor. The priors then follow it."""
        graph = self.stage.graph
        self.problem = graph.revise(self.problem)
        return self.stage.features.update(
            self.problem, self._fit, self._trust, self._believed, done
        ).T

    def answer(self, believed: BoolArray, trust: FloatArray) -> None:
        self._believed, self._trust, self._fit = believed, trust, self.stage.graph.solve(trust)

    def wrong(self) -> BoolArray:
        """For each judged factor. A prior is wrong where a real event has overtaken the case."""
        graph = self.stage.graph
        errors = graph.system.squared_errors(self.truth_pu)[: len(graph.own_bus)]
        return errors > WRONG_SQUARED_ERROR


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
        fleet = fleet_at(network, _placement(network, fewest, rng)).with_variance(variance)
        graph = FactorGraph(_in_the_field(fleet, recipe.field, rng) if recipe.field else fleet)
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
        if (sigma := graph.fleet.channels.sigma_gain) is not None:
            phasors = sample.snapshot.phasors * gain_of(rng.normal(0, sigma))
            sample = replace(sample, snapshot=replace(sample.snapshot, phasors=phasors))
        if rng.random() < recipe.breakers:
            sample = with_breakers(graph.fleet, sample)
        problem = graph.pose(read(graph.fleet, sample.snapshot), sample.snapshot.open_branches)
        if problem is None:
            continue
        episodes.append(Episode(stage, problem, sample.truth.voltage_pu))
        if len(episodes) == recipe.batch:
            break
    return episodes


def _in_the_field(fleet: Fleet, world: FieldWorld, rng: np.random.Generator) -> Fleet:
    """The operating points are those of the case, so the fleet's own network is made wrong."""
    noise, case = (np.exp(rng.uniform(*np.log(one))) for one in (world.noise, world.case_sigma))
    network, ones = fleet.network, np.ones(len(fleet.channels))
    gain = np.full((len(ones), 2), case / 20)
    if rng.random() < 0.7:
        # No calibration can mend a current that nothing checks.
        alone = fleet.on_branch & (np.bincount(fleet.far_bus)[fleet.far_bus] == 1)
        gain[alone] = np.maximum(gain[alone], world.case_sigma[1] * np.array([0.8, 0.25]))
    channels = replace(
        fleet.channels,
        sigma_magnitude_pu=ones * noise * np.exp(rng.uniform(np.log(0.03), 0)),
        sigma_angle_rad=ones * noise,
        noise_share=ones * noise,
        sigma_gain=gain,
    )
    errors = rng.normal(0, case, (len(network.branches), 4)) * [1, 1, 1, 0]
    return replace(fleet, network=corrected(network, errors), channels=channels, case_sigma=case)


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
