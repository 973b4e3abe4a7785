"""Which channel of a fleet each signal of a table feeds."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, IntArray
from gridtwin.errors import InputError, blaming
from gridtwin.fleet.places import Place
from gridtwin.fleet.rows import FleetRow, build_wiring
from gridtwin.fleet.wiring import Unit, Wiring
from gridtwin.formats.tables.layout import no_phasors
from gridtwin.formats.tables.samples import Signal
from gridtwin.grid.network import Network
from gridtwin.textio.text import first_few

log = logging.getLogger(__name__)
UNUSED = -1


@dataclass(frozen=True, eq=False)
class Matching:
    """A channel is the sum of weight × phasor over the signals that feed it."""

    channel: IntArray
    """For each signal; UNUSED if the fleet does not list it."""
    phase: IntArray
    """From 0 to 2, or from 3 to 5 for the angles of those phases."""
    scalar: BoolArray
    weight: ComplexArray
    thirds: IntArray
    """How much of its channel each signal makes: 3, or 1 for one phase of three."""


def check_phasors(signals: Sequence[Signal]) -> None:
    if scalars := [signal for signal in signals if signal.scalar]:
        raise InputError(
            f"{scalars[0].origin}: {no_phasors([one.name for one in scalars])} Or else let a "
            "--fleet file pair them, by `signal` and `angle_signal`; `gridtwin inspect` drafts one."
        )


def wiring_of(network: Network, signals: Sequence[Signal], rate_hz: int) -> Wiring:
    """The fleet that a table implies: a channel for each place that it has phasors of."""
    number, places = network.buses.number, set()
    spellings: dict[str, str] = {}
    check_phasors(signals)
    for signal in signals:
        if signal.place is None:
            raise InputError(
                f"{signal.origin}: nothing says where on the grid this is measured. Give a --fleet "
                "file, which `gridtwin inspect` drafts, or name signals as in V6 and I6-8."
            )
        bus, branch = _locate(network, signal)
        name = signal.pmu or f"PMU {number[bus]}"
        places.add((bus, spellings.setdefault(_words(name), name), branch))
    rows = []
    for bus, pmu, branch in sorted(places):
        cells = {name: str(cell) for name, cell in Place.of(network, bus, branch).cells.items()}
        rows.append(FleetRow("The table", cells | {"pmu": pmu}))
    return build_wiring(network, rows, rate_hz)


def match(wiring: Wiring, signals: Sequence[Signal]) -> Matching:
    index = _Index(wiring)
    channel, phase = np.full(len(signals), UNUSED), np.zeros(len(signals), np.int64)
    weight, thirds = np.zeros(len(signals), np.complex128), np.full(len(signals), 3)
    found = [index.find(signal) for signal in signals]
    # A signal of an unnamed PMU stands in only for a channel that has none of its own.
    certain = {target[:2] for target in found if target and target[2]}
    for row, (signal, target) in enumerate(zip(signals, found, strict=True)):
        if target is None or (not target[2] and target[:2] in certain):
            continue
        channel[row], fed_phase = target[:2]
        wire = wiring.wires[target[0]]
        if not wire.angles:
            check_phasors([signal])
        with blaming(signal.origin):
            weight[row] = wiring.to_per_unit(target[0], signal.unit or wire.unit or Unit.PU)
        if fed_phase is not None:
            phase[row], thirds[row] = fed_phase, 3 // len(wire.signals)
            weight[row] *= wire.phase_weights[fed_phase % 3]
    unused = [str(signal) for signal, row in zip(signals, channel, strict=True) if row == UNUSED]
    if len(unused) == len(signals):
        check_phasors(signals)
        raise InputError(
            f"The fleet lists none of the table's phasors ({first_few(unused)}). Give a --fleet "
            "file that does; `gridtwin inspect` drafts one."
        )
    if unused:
        log.warning("Passing over what the fleet does not list: %s.", first_few(unused))
    fed = {
        (row, fed_phase) for row, fed_phase in zip(channel.tolist(), phase.tolist(), strict=True)
    }
    whole = set(channel[thirds == 3].tolist())
    lacking = [
        wiring.fleet.channel_label(row)
        for row in range(len(wiring.wires))
        if row not in whole and any((row, one) not in fed for one in range(3))
    ]
    if lacking:
        log.warning("The tables lack what the fleet lists as %s.", first_few(lacking))
    return Matching(channel, phase, np.array([one.scalar for one in signals]), weight, thirds)


class _Index:
    """A fleet's channels by place and by name."""

    def __init__(self, wiring: Wiring) -> None:
        self._fleet = fleet = wiring.fleet
        self._aliases = [
            {_words(name)} | (set() if pmu_id is None else {str(pmu_id)})
            for name, pmu_id in zip(fleet.pmus.name, wiring.pmu_ids, strict=True)
        ]
        self._by_place: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._by_name: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._by_full_name: dict[str, tuple[int, int]] = {}
        for channel, wire in enumerate(wiring.wires):
            place = int(fleet.channels.bus[channel]), int(fleet.channels.branch[channel])
            self._by_place[place].append(channel)
            for phase, name in (*enumerate(wire.signals), *enumerate(wire.angles, 3)):
                self._by_name[_words(name)].append((channel, phase))
                for alias in self._aliases[fleet.channels.pmu[channel]]:
                    self._by_full_name[f"{alias} {_words(name)}"] = channel, phase

    def find(self, signal: Signal) -> tuple[int, int | None, bool] | None:
        """The channel, the phase (None for the whole phasor), and whether the PMU is certain."""
        name = _words(signal.name)
        named = self._by_name.get(name, [])
        if signal.bus:
            here = self._by_place.get(_locate(self._fleet.network, signal), [])
            choices: Sequence[tuple[int, int | None]]
            choices = [one for one in named if one[0] in here] or [(row, None) for row in here]
        elif name in self._by_full_name:
            channel, phase = self._by_full_name[name]
            return channel, phase, True
        else:
            choices = named
        label = _words(signal.pmu or signal.file)
        fits = [self._fit(channel, label, exact=bool(signal.pmu)) for channel, _ in choices]
        if any(fits) and fits.count(max(fits)) == 1:
            best = choices[fits.index(max(fits))]
            return best[0], best[1], True
        if len(choices) > 1 and not signal.pmu:
            pmus = [self._fleet.pmus.name[self._fleet.channels.pmu[row]] for row, _ in choices]
            raise InputError(
                f"{signal.origin}: this could come from {first_few(pmus)}. Name the PMU in a pmu "
                "column, in the file's name, or before the signal in the header."
            )
        if len(choices) == 1 and (signal.bus or not signal.pmu):
            return choices[0][0], choices[0][1], signal.place is not None
        return None

    def _fit(self, channel: int, label: str, exact: bool) -> int:
        """The length of the longest name of the channel's PMU that the label holds."""
        aliases = self._aliases[self._fleet.channels.pmu[channel]]
        return max(
            (
                len(alias)
                for alias in aliases
                # An id counts only as a whole label: file names are full of numbers.
                if alias == label
                or (not exact and not alias.isdigit() and f" {alias} " in f" {label} ")
            ),
            default=0,
        )


def _locate(network: Network, signal: Signal) -> tuple[int, int]:
    assert signal.place is not None
    with blaming(signal.origin):
        return signal.place.find(network)


def _words(name: str) -> str:
    """'PMU_6' and 'pmu6' are the same name; 'V+' and 'V-' are not."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[-+]$", name.casefold().strip()))
