"""How a fleet's channels appear in devices and recordings: names, units, ratios and breakers.

Estimators see only the Fleet, in per unit. Its wiring matters to whatever reads or writes signals.
"""

import cmath
import math
from dataclasses import dataclass
from enum import Enum

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.textio.text import nearest_name

SQRT3 = math.sqrt(3)
_TURN = cmath.rect(1, 2 * math.pi / 3)
POSITIVE_SEQUENCE = (1 / 3, _TURN / 3, _TURN**2 / 3)
"""The weights of phases A, B and C."""


class Unit(Enum):
    """Of an RMS magnitude. Volts are line to neutral unless marked _LL."""

    PU = "pu"
    V = "V"
    KV = "kV"
    V_LL = "V_LL"
    KV_LL = "kV_LL"
    A = "A"
    KA = "kA"

    @property
    def line_to_line(self) -> bool:
        return self in (Unit.V_LL, Unit.KV_LL)

    def suits(self, is_voltage: bool) -> bool:
        return self is Unit.PU or is_voltage != (self in (Unit.A, Unit.KA))


UNIT_NAMES = {unit.value.casefold().replace("_", ""): unit for unit in Unit} | {
    **dict.fromkeys(("perunit",), Unit.PU),
    **dict.fromkeys(("vrms", "vln", "volt", "volts"), Unit.V),
    **dict.fromkeys(("kvrms", "kvln"), Unit.KV),
    **dict.fromkeys(("arms", "amp", "amps", "ampere", "amperes"), Unit.A),
}


def parse_unit(text: str) -> Unit:
    key = "".join(filter(str.isalnum, text.casefold()))
    if key not in UNIT_NAMES:
        raise InputError(f"Unit {text!r} is unknown. {nearest_name(text, (u.value for u in Unit))}")
    return UNIT_NAMES[key]


@dataclass(frozen=True)
class Wire:
    """One channel as its device sends it."""

    signals: tuple[str, ...]
    """The name of one phasor, or those of phases A, B and C."""
    unit: Unit | None = None
    """None leaves it to the source: volts and amperes in C37.118, per unit in a bare table."""
    ratio: float = 1
    polarity: int = 1
    shift_deg: float = 0
    base_kv: float = 0
    """Replaces the case's, which may be missing."""
    breaker: str = ""
    """The name or number of the digital bit that follows the breaker at this end of the branch."""
    open_when: int = 0
    angles: tuple[str, ...] = ()
    """Where a table has plain series: those of the angles, whose magnitudes `signals` name."""

    @property
    def phase_weights(self) -> tuple[complex, ...]:
        return POSITIVE_SEQUENCE if len(self.signals) == 3 else (1,)


@dataclass(frozen=True, eq=False)
class Wiring:
    fleet: Fleet
    wires: tuple[Wire, ...]
    """One for each channel."""
    pmu_ids: tuple[int | None, ...]
    """Each PMU's C37.118 IDCODE; None for one that is known by its station name."""

    def base_kv(self, channel: int) -> float:
        case_kv = self.fleet.network.buses.base_kv[self.fleet.channels.bus[channel]]
        return self.wires[channel].base_kv or float(case_kv)

    def device_unit(self, channel: int) -> Unit:
        """The unit of a channel in a C37.118 stream."""
        return self.wires[channel].unit or (Unit.V if self.fleet.is_voltage[channel] else Unit.A)

    def to_per_unit(self, channel: int, unit: Unit) -> complex:
        """The factor that turns a phasor as it is sent, in `unit`, into the channel's value."""
        wire, fleet = self.wires[channel], self.fleet
        factor = wire.ratio * wire.polarity * cmath.rect(1, math.radians(wire.shift_deg))
        if not unit.suits(bool(fleet.is_voltage[channel])):
            raise InputError(f"The {fleet.channel_label(channel)} cannot be in {unit.value}.")
        if unit is Unit.PU:
            return factor
        base_volts = 1e3 * self.base_kv(channel)
        if not base_volts > 0:
            raise InputError(
                f"The {fleet.channel_label(channel)} is in {unit.value}, but grid "
                f"{fleet.network.name} gives that bus no base voltage. Set baseKV in the case, "
                "or base_kv in the fleet file, or use per unit."
            )
        if unit in (Unit.KV, Unit.KV_LL, Unit.KA):
            factor *= 1e3
        if not fleet.is_voltage[channel]:
            return factor * SQRT3 * base_volts / (1e6 * fleet.network.base_mva)
        # A header's plain 'kV' does not undo the fleet's word that the channel is line to line.
        line_to_line = unit.line_to_line or (wire.unit is not None and wire.unit.line_to_line)
        return factor * (1 if line_to_line else SQRT3) / base_volts


def default_wiring(fleet: Fleet) -> Wiring:
    """The wiring of a fleet without a file: per unit only where the case has no base voltage.

    Each branch's current has a breaker bit of the same name.
    """
    base_kv = fleet.network.buses.base_kv[fleet.channels.bus]
    names = [fleet.place(channel).signal for channel in range(len(fleet.channels))]
    wires = (
        Wire((name,), None if kv > 0 else Unit.PU, breaker=name if on_branch else "")
        for name, kv, on_branch in zip(names, base_kv, fleet.on_branch, strict=True)
    )
    return Wiring(fleet, tuple(wires), (None,) * len(fleet.pmus))
