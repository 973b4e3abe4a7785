"""Where the diagram puts each bus: the case's coordinates, or a layout by stress majorisation.

Distances on the page follow distances along the branches. A large grid keeps only the distances
to near neighbours and to a few pivot buses (Ortmann, Klimenta and Brandes's sparse stress model).
The layout depends on the case alone, so it is the same in every run and whatever line is open.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.dashboard.schematic import on_lattice
from gridtwin.grid.network import Network

_PIVOTS = 120
"""A grid with no more buses keeps every distance."""
_SCHEMATIC_BUSES = 400
"""Up to here all branches are drawn about equally long, so that every bus has room for a label."""
_LATTICE_BUSES = 150
_ROUNDS = 150
_COMPUTED_ROOM, _GIVEN_ROOM = 1.2, 0.3
"""The least distance between buses, in units of their spread over the root of their number."""
_WIDEST = 2.2


def bus_positions(network: Network) -> FloatArray:
    """Shape (buses, 2), with y upwards, from 0 to at most 1."""
    given = network.buses.position
    known = np.zeros(len(network.buses), bool)
    if given is not None:
        known = np.isfinite(given[:, 0] + given[:, 1])
    if given is not None and known.mean() > 0.5 and np.ptp(given[known], axis=0).any():
        points = _completed(given[:, 0] + 1j * given[:, 1], known, _graph(network))
        points = _spread(points, _GIVEN_ROOM)
    else:
        points = _computed(network)
    positions = np.stack([points.real, points.imag], axis=1)
    positions -= positions.min(axis=0)
    return positions / (float(positions.max()) or 1.0)


def _graph(network: Network) -> sparse.csr_array[np.float64]:
    """The wanted length of each branch, with the islands tied together."""
    branches, count = network.branches, len(network.buses)
    length = np.ones(len(branches))
    lines = ~network.is_transformer
    if count > _SCHEMATIC_BUSES and lines.any():
        # A line's impedance in ohms tells its length, and a transformer stays in its substation.
        base_kv = np.maximum(network.buses.base_kv[branches.from_bus], 1)
        ohms = base_kv**2 / np.maximum(np.abs(branches.series_pu), 1e-9)
        length = np.where(lines, np.clip((ohms / np.median(ohms[lines])) ** 0.6, 0.6, 5), 0.5)
    ends = np.sort([branches.from_bus, branches.to_bus], axis=0)
    (start, end), first = np.unique(ends, axis=1, return_index=True)
    graph = sparse.csr_array((length[first], (start, end)), shape=(count, count))
    _, heads = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)
    ties = (np.full(len(heads) - 1, 3.0), (heads[(np.arange(1, len(heads)) - 1) // 4], heads[1:]))
    graph = graph + sparse.csr_array(ties, shape=graph.shape)
    return sparse.csr_array(graph + graph.T)


def _completed(
    points: ComplexArray, known: BoolArray, graph: sparse.csr_array[np.float64]
) -> ComplexArray:
    """Put each bus without coordinates beside the nearest one that has them."""
    nearest = csgraph.dijkstra(
        graph, indices=np.flatnonzero(known), min_only=True, return_predecessors=True
    )[2]
    spacing = np.std(points[known]) / np.sqrt(len(points))
    beside = points[nearest] + spacing * np.exp(2.4j * np.arange(len(points)))
    return np.where(known, points, beside)


def _computed(network: Network) -> ComplexArray:
    count = len(network.buses)
    if count < 3:
        return np.arange(count, dtype=np.complex128)
    graph = _graph(network)
    pivots, distances = _pivots(graph)
    # Twin buses would otherwise start on one spot, and never part.
    shake = 0.05 * np.exp(2.4j * np.arange(count))
    points = _relaxed(_classical_scaling(distances) + shake, *_terms(graph, pivots, distances))
    points = _landscape(points, stretch=count <= _SCHEMATIC_BUSES)
    if count > _LATTICE_BUSES:
        return _spread(points, _COMPUTED_ROOM)
    return on_lattice(points, *np.array(sparse.triu(graph, 1).nonzero(), np.int64))


def _pivots(graph: sparse.csr_array[np.float64]) -> tuple[IntArray, FloatArray]:
    """Buses spread over the grid, and the distance from each to every bus."""
    pivots, distances = [0], [csgraph.dijkstra(graph, indices=[0])[0]]
    nearest = distances[0]
    while len(pivots) < min(_PIVOTS, graph.shape[0]):
        pivots.append(int(nearest.argmax()))
        distances.append(csgraph.dijkstra(graph, indices=pivots[-1:])[0])
        nearest = np.minimum(nearest, distances[-1])
    return np.array(pivots), np.array(distances)


def _classical_scaling(distances: FloatArray) -> ComplexArray:
    squared = distances**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    axes = np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    # An eigenvector's sign is the library's choice.
    x, y = (axes * np.where(axes[0] < 0, -1, 1)).T @ centred
    points: ComplexArray = (x + 1j * y) * distances.max() / np.ptp(x)
    return points


def _terms(
    graph: sparse.csr_array[np.float64], pivots: IntArray, distances: FloatArray
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """Each bus, a bus that it keeps its distance from, that distance, and the term's weight."""
    count = graph.shape[0]
    bus, other = np.tile(np.arange(count), len(pivots)), np.repeat(pivots, count)
    wanted = distances.ravel()
    # A pivot pulls for all the buses to which it is the nearest, but less on those close by.
    region = np.bincount(distances.argmin(axis=0), minlength=len(pivots))
    near = np.minimum(distances / (4 * distances.min(axis=0).mean() + 1e-9), 1) ** 2
    weight = (region[:, None] * near).ravel()
    if len(pivots) < count:
        linked = sparse.csr_array((graph > 0).astype(np.float64))
        routes = linked @ linked
        two_steps = sparse.coo_array((graph @ linked + linked @ graph).multiply(routes.power(-1)))
        for pairs, share in ((graph.tocoo(), 2.0), (two_steps, 0.5)):
            bus, other = np.append(bus, pairs.row), np.append(other, pairs.col)
            wanted = np.append(wanted, pairs.data)
            weight = np.append(weight, np.full(pairs.nnz, share))
    apart = bus != other
    return bus[apart], other[apart], wanted[apart], weight[apart] / wanted[apart] ** 2


def _relaxed(
    points: ComplexArray, bus: IntArray, other: IntArray, wanted: FloatArray, weight: FloatArray
) -> ComplexArray:
    """Move every bus to the weighted mean of the places where its terms want it."""
    share = weight / np.bincount(bus, weight)[bus]
    mean = sparse.csr_array((share.astype(np.complex64), (bus, np.arange(len(bus)))))
    moving, length = points.astype(np.complex64), wanted.astype(np.float32)
    before = moving
    for _ in range(_ROUNDS):
        anchor = moving[other]
        away = moving[bus] - anchor
        goal = mean @ (anchor + away * (length / (np.abs(away) + np.float32(1e-6))))
        moving, before = goal + np.float32(0.6) * (moving - before), moving
    return moving.astype(np.complex128)


def _spread(points: ComplexArray, room: float) -> ComplexArray:
    """Push apart the buses that would hide each other, as those of a city or a substation do."""
    count = len(points)
    least = room * np.std(points) / np.sqrt(count)
    for _ in range(_ROUNDS // 2):
        tree = KDTree(np.stack([points.real, points.imag], axis=1))
        first, second = tree.query_pairs(0.95 * least, output_type="ndarray").T
        if not first.size:
            break
        apart = points[first] - points[second] + 1e-6 * least * np.exp(2.4j * first)
        push = apart * (least / np.abs(apart) - 1) / 2
        moved, pushes = np.zeros(count, np.complex128), np.concatenate([first, second])
        np.add.at(moved, pushes, np.concatenate([push, -push]))
        points = points + moved / np.sqrt(np.maximum(np.bincount(pushes, minlength=count), 1))
    return points


def usual_spacing(positions: FloatArray) -> float:
    """How far most buses are from their nearest neighbour at least, which sizes their symbols."""
    distances = np.asarray(KDTree(positions).query(positions, 2)[0])[:, 1]
    return float(np.percentile(np.minimum(distances, 1), 20)) or 1e-3


def _landscape(points: ComplexArray, stretch: bool) -> ComplexArray:
    """Turn the long side horizontal, and let a schematic fill a wide screen."""
    points = points - points.mean()
    points = points * np.exp(-0.5j * np.angle((points**2).sum()))
    width, height = np.ptp(points.real), np.ptp(points.imag)
    factor = np.clip(_WIDEST * height / width, 1, 1.6) if stretch else 1
    return np.asarray(points.real * factor + 1j * points.imag, np.complex128)
