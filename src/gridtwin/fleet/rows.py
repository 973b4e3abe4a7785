"""The rows of a fleet file, checked against a grid and built into a fleet with its wiring."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridtwin.errors import InputError, blaming
from gridtwin.fleet.channels import USUAL_NOISE, USUAL_NOISE_FLOOR_PU, ChannelKind, Channels, Pmus
from gridtwin.fleet.fleet import DEFAULT_RATE_HZ, DEFAULT_VARIANCE, Fleet
from gridtwin.fleet.places import INJECTION, Place, name_key, parse_circuit
from gridtwin.fleet.spread import class_sigmas, sigma_of
from gridtwin.fleet.wiring import Unit, Wire, Wiring, parse_unit
from gridtwin.grid.network import Network
from gridtwin.textio.sheet import NO_VALUE, POINTS, Notation, parse_number

FIELDS = (
    *("pmu", "id", "rate_hz", "bus", "to_bus", "circuit", "signal", "angle_signal", "unit"),
    *("ratio", "polarity", "shift_deg", "base_kv", "sigma_magnitude_pu", "sigma_angle_deg"),
    *("breaker", "open_when", "noise_percent", "class", "tolerance_percent", "tolerance_deg"),
    "note",
)
PHASE_SEPARATOR = "|"
_SIGMA = math.sqrt(DEFAULT_VARIANCE)
_MOST_PERCENT = 20
_CLASS = re.compile(
    r"(?:cl(?:ass)?\.? ?)?(?P<number>10|\d(?:[.,]\d+)?) ?(?:S|(?P<protection>P)\d*|B-?[\d.]+)?",
    re.I,
)


@dataclass(frozen=True)
class FleetRow:
    """One channel as the user wrote it."""

    place: str
    """Where it stands, for messages."""
    cells: Mapping[str, str]
    notation: Notation = POINTS

    def text(self, name: str) -> str:
        text = self.cells.get(name, "")
        return "" if text.casefold() in NO_VALUE else text

    def number(self, name: str, default: float) -> float:
        try:
            value = parse_number(self.text(name), self.notation)
        except ValueError as error:
            raise InputError(f"{name}: {error}.") from error
        if math.isinf(value):
            raise InputError(f"{name} is {self.text(name)}. It must be finite.")
        return default if math.isnan(value) else value

    def positive(self, name: str, default: float) -> float:
        value = self.number(name, default)
        if self.text(name) and value <= 0:
            raise InputError(f"{name} is {self.text(name)}. It must be above zero.")
        return value

    def percent(self, name: str, default: float) -> float:
        """With or without its sign."""
        cells = {name: self.text(name).removesuffix("%").removeprefix("±").strip()}
        value = replace(self, cells=cells).positive(name, default)
        if value > _MOST_PERCENT:
            raise InputError(f"{name} is {self.text(name)}. It can be {_MOST_PERCENT} at most.")
        return value

    def whole(self, name: str, least: int, most: int) -> int | None:
        if not self.text(name):
            return None
        value = self.number(name, 0)
        if not (value.is_integer() and least <= value <= most):
            raise InputError(
                f"{name} is {self.text(name)}. It must be a whole number from {least} to {most}."
            )
        return int(value)


@dataclass
class _Pmu:
    name: str
    settings: dict[str, int] = field(default_factory=dict)
    channels: list[tuple[FleetRow, int, int]] = field(default_factory=list)


def build_wiring(network: Network, rows: Sequence[FleetRow], rate_hz: int | None) -> Wiring:
    """Build a fleet at `rate_hz`, or else at the rate of its fastest PMU."""
    pmus = _group(network, rows)
    rates = [pmu.settings["rate_hz"] for pmu in pmus if "rate_hz" in pmu.settings]
    if rate_hz is None:
        rate_hz = max(rates, default=DEFAULT_RATE_HZ)
    channels = [(index, *channel) for index, pmu in enumerate(pmus) for channel in pmu.channels]
    pmu_rows, ordered, buses, branches = zip(*channels, strict=True)
    magnitude, angle, share, *gain = np.array([_sigmas(row) for row in ordered]).T.copy()
    fleet = Fleet(
        network,
        Pmus(
            tuple(pmu.name for pmu in pmus),
            np.array([pmu.channels[0][1] for pmu in pmus]),
            np.array([_stride(pmu, rate_hz) for pmu in pmus]),
        ),
        Channels(
            np.array(pmu_rows),
            np.array(buses),
            np.array(branches),
            magnitude,
            angle,
            noise_share=share if share.any() else None,
            sigma_gain=np.stack(gain, axis=1) if np.isfinite(gain).any() else None,
        ),
        rate_hz,
    )
    wires = tuple(_wire(fleet, channel, row) for channel, row in enumerate(ordered))
    used: set[tuple[int, str]] = set()
    for pmu_row, wire, row in zip(pmu_rows, wires, ordered, strict=True):
        for signal in (*wire.signals, *wire.angles):
            if (pmu_row, name_key(signal)) in used:
                raise InputError(
                    f"{row.place}: {pmus[pmu_row].name} has signal {signal!r} twice. "
                    "Each signal feeds one channel: remove or rename one of them."
                )
            used.add((pmu_row, name_key(signal)))
    return Wiring(fleet, wires, tuple(pmu.settings.get("id") for pmu in pmus))


def _group(network: Network, rows: Sequence[FleetRow]) -> list[_Pmu]:
    pmus: dict[str, _Pmu] = {}
    named = any(row.text("pmu") for row in rows)
    owners: dict[int, str] = {}
    name = ""
    for row in rows:
        with blaming(row.place):
            if not row.text("bus"):
                raise InputError(
                    "The bus is empty. Give its number or name, or remove the channel."
                )
            circuit = parse_circuit(row.text("circuit"), row.notation)
            bus, branch = Place(row.text("bus"), row.text("to_bus"), circuit).find(network)
            # People write a PMU's name once, and merged cells are saved that way too.
            name = row.text("pmu") or (named and name) or f"PMU {network.buses.number[bus]}"
            pmu = pmus.setdefault(name_key(name), _Pmu(name))
            if branch == ChannelKind.INJECTION and (bus, branch) in (c[1:] for c in pmu.channels):
                raise InputError(
                    f"{name} has two injections at bus {network.buses.number[bus]}. An injection "
                    "is the current of all that bus's generators, loads and feeders: have the "
                    "device or its concentrator add them up, or leave them out."
                )
            pmu.channels.append((row, bus, branch))
            for setting, least, most in (("id", 0, 65535), ("rate_hz", 1, 100_000)):
                value = row.whole(setting, least, most)
                if value is not None and pmu.settings.setdefault(setting, value) != value:
                    raise InputError(
                        f"{name} has {setting} {value} here and {pmu.settings[setting]} above. "
                        "A PMU has only one."
                    )
            pmu_id = pmu.settings.get("id")
            if pmu_id is not None and owners.setdefault(pmu_id, pmu.name) != pmu.name:
                raise InputError(
                    f"{name} and {owners[pmu_id]} both have id {pmu_id}. Leave it empty, and "
                    "they are told apart by their station names."
                )
    return list(pmus.values())


def _stride(pmu: _Pmu, rate_hz: int) -> int:
    own_hz = pmu.settings.get("rate_hz", rate_hz)
    if own_hz and max(own_hz, rate_hz) % max(min(own_hz, rate_hz), 1):
        raise InputError(
            f"{pmu.channels[0][0].place}: {pmu.name} reports {own_hz} times a second and the "
            f"fleet {rate_hz}. One must be a multiple of the other: correct rate_hz, or run the "
            f"fleet at --rate {math.gcd(own_hz, rate_hz)}."
        )
    return max(rate_hz // max(own_hz, 1), 1)


def _sigmas(row: FleetRow) -> tuple[float, ...]:
    """The noise in magnitude, in angle and as a share; the steady error in ratio and in phase."""
    with blaming(row.place):
        ratio, phase = _gain_sigmas(row)
        # The default noise stands for every error at once, until the row tells them apart.
        usual = math.isfinite(ratio) and not row.text("sigma_magnitude_pu")
        share = row.percent("noise_percent", 100 * USUAL_NOISE * usual) / 100
        angle_deg = row.positive("sigma_angle_deg", math.degrees(share or _SIGMA))
        magnitude = row.positive("sigma_magnitude_pu", USUAL_NOISE_FLOOR_PU if share else _SIGMA)
        return magnitude, math.radians(angle_deg), share, ratio, phase


def _gain_sigmas(row: FleetRow) -> tuple[float, float]:
    ratio = phase = math.nan
    if row.text("class"):
        if not (found := _CLASS.fullmatch(row.text("class"))):
            raise InputError(
                f"class is {row.text('class')}. Write it as on the nameplate, such as 0.2, 0.5S "
                "or 5P20, or give tolerance_percent."
            )
        number = float(found["number"].replace(",", "."))
        # A 5P or 10P core errs by 1% or 3% at its rated current. A 3P or 6P VT by its number.
        rated = {5: 1.0, 10: 3.0}.get(int(number), number) if found["protection"] else number
        ratio, phase = class_sigmas(rated)
    if row.text("tolerance_percent"):
        ratio = phase = sigma_of(row.percent("tolerance_percent", 0))
    if row.text("tolerance_deg"):
        if math.isnan(ratio):
            raise InputError("tolerance_deg needs class or tolerance_percent beside it.")
        phase = math.radians(row.positive("tolerance_deg", 0)) / 2
    return ratio, phase


def _wire(fleet: Fleet, channel: int, row: FleetRow) -> Wire:
    with blaming(row.place):
        names = row.text("signal") or fleet.place(channel).signal
        signals = tuple(name.strip() for name in names.split(PHASE_SEPARATOR))
        if len(signals) not in (1, 3) or not all(signals):
            raise InputError(f"signal is {names!r}. Give one name, or three as in VA|VB|VC.")
        angles = tuple(
            filter(None, map(str.strip, row.text("angle_signal").split(PHASE_SEPARATOR)))
        )
        if angles and len(angles) != len(signals):
            raise InputError("angle_signal must have as many names as signal, in the same order.")
        is_voltage = bool(fleet.is_voltage[channel])
        unit: Unit | None = parse_unit(row.text("unit")) if row.text("unit") else None
        if unit and not unit.suits(is_voltage):
            raise InputError(
                f"The unit is {unit.value}, but this is the {fleet.channel_label(channel)}. "
                f"A current needs to_bus, the far end of its branch or {INJECTION!r}, "
                "and a voltage has none."
            )
        if row.text("breaker") and not fleet.on_branch[channel]:
            raise InputError(
                f"{'A voltage' if is_voltage else 'An injection'} has no breaker. "
                "Put it on the current of its branch."
            )
        polarity = row.number("polarity", 1)
        if abs(polarity) != 1:
            raise InputError(
                f"polarity is {row.text('polarity')}. It must be 1, or -1 for a reversed channel."
            )
        return Wire(
            signals,
            unit,
            row.positive("ratio", 1),
            int(polarity),
            row.number("shift_deg", 0),
            row.positive("base_kv", 0),
            row.text("breaker"),
            row.whole("open_when", 0, 1) or 0,
            angles,
        )
