"""Tidying a small grid's layout into a schematic, by annealing its buses on a lattice.

A schematic has short branches that run straight or at 45°, cross seldom and pass through no bus.
"""

from itertools import repeat

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray, IntArray

_CELLS_A_BRANCH, _CROWDED_CELLS_A_BRANCH, _CROWDED_BUSES = 1.35, 1.5, 50
_MOVES = 3000
_MOST_SWEEPS = 60
_HOT, _COLD = 1.2, 0.05
_CROSSING, _GRAZE, _ASKEW, _DIAGONAL, _DRIFT, _LENGTH = 3.0, 12.0, 1.2, 0.3, 0.1, 0.25
_LAST_GRAZE, _SHAKE, _MOST_CLEARINGS = 15.0, 4.0, 200


def on_lattice(points: ComplexArray, start: IntArray, end: IntArray) -> ComplexArray:
    """Whole-numbered places near `points`, for buses joined by the branches `start` to `end`."""
    length = _CELLS_A_BRANCH if len(points) < _CROWDED_BUSES else _CROWDED_CELLS_A_BRANCH
    home = points * length / np.median(np.abs(points[end] - points[start]))
    steps = (np.arange(-2, 3)[:, None] + 1j * np.arange(-2, 3)).ravel()
    cells = _snapped(home)
    rng = np.random.default_rng(0)
    for heat in np.geomspace(_HOT, _COLD, min(_MOVES // len(home), _MOST_SWEEPS)):
        for bus in rng.permutation(len(home)).tolist():
            taken = (cells[bus] + steps)[:, None] == cells
            taken[:, bus] = False
            places = cells[bus] + steps[~taken.any(axis=1)]
            cost = _cost(cells, bus, places, start, end) + _DRIFT * np.abs(places - home[bus]) ** 2
            # With Gumbel noise, the least cost is a draw from the Boltzmann distribution.
            cells[bus] = places[np.argmin(cost - heat * rng.gumbel(size=len(places)))]
    return _cleared(cells, home, start, end)


def _cleared(
    cells: ComplexArray, home: ComplexArray, start: IntArray, end: IntArray
) -> ComplexArray:
    """Move the buses of each branch that still touches another bus, until none does."""
    span, rng = np.arange(-3, 4), np.random.default_rng(0)
    steps = (span[:, None] + 1j * span).ravel()
    for _ in range(_MOST_CLEARINGS):
        touches = np.argwhere(_grazes(cells[start, None], cells[end, None], cells))
        if not len(touches):
            break
        branch, touched = rng.choice(touches)
        moves: list[tuple[float, int, complex]] = []
        for bus in (touched, start[branch], end[branch]):
            # Staying is no choice, so that a move may pass the trouble on to a freer place.
            places = np.append(cells[bus], np.setdiff1d(cells[bus] + steps, cells))
            cost = _cost(cells, bus, places, start, end, _LAST_GRAZE)
            cost += _DRIFT * np.abs(places - home[bus]) ** 2 - _SHAKE * rng.gumbel(size=len(places))
            moves += zip(cost[1:] - cost[0], repeat(bus), places[1:])
        _, bus, place = min(moves, key=lambda move: move[0], default=(0, touched, cells[touched]))
        cells[bus] = place
    return cells


def _snapped(points: ComplexArray) -> ComplexArray:
    """Each point's nearest free cell."""
    around = (np.arange(-8, 9)[:, None] + 1j * np.arange(-8, 9)).ravel()
    cells = np.empty_like(points)
    for index, point in enumerate(points):
        free = np.setdiff1d(np.round(point) + around, cells[:index])
        cells[index] = free[np.abs(free - point).argmin()]
    return cells


def _cost(
    cells: ComplexArray,
    bus: int,
    places: ComplexArray,
    start: IntArray,
    end: IntArray,
    graze: float = _GRAZE,
) -> FloatArray:
    """Of moving one bus to each of these places. Axes: place, its branch, another bus or branch."""
    own = (start == bus) | (end == bus)
    here, far = places[:, None, None], cells[(start + end - bus)[own]][None, :, None]
    first, second = cells[start[~own]], cells[end[~own]]
    along = (far - here)[..., 0]
    slanted = along.real * along.imag != 0
    bent = np.where(np.abs(along.real) == np.abs(along.imag), _DIAGONAL, _ASKEW) * slanted
    crossed = _straddles(here, far, first, second) & _straddles(first, second, here, far)
    grazes = _grazes(here, far, np.delete(cells, bus)).sum(axis=(1, 2))
    grazes += _grazes(first, second, places[:, None]).sum(axis=1)
    cost: FloatArray = (_LENGTH * np.abs(along) ** 2 + bent).sum(axis=1)
    cost += _CROSSING * crossed.sum(axis=(1, 2)) + graze * grazes
    return cost


def _straddles(
    start: ComplexArray, end: ComplexArray, first: ComplexArray, second: ComplexArray
) -> IntArray:
    """1 where two points lie on opposite sides of a line."""
    along = (end - start).conj()
    return (((first - start) * along).imag * ((second - start) * along).imag < 0).astype(np.int64)


def _grazes(start: ComplexArray, end: ComplexArray, point: ComplexArray) -> IntArray:
    """1 where a branch passes so near a point that it would touch a bus drawn there."""
    length = np.abs(end - start)
    seen = (point - start) * ((end - start).conj() / length)
    between = (seen.real > 0.1) & (seen.real < length - 0.1)
    return (between & (np.abs(seen.imag) < 0.4)).astype(np.int64)
