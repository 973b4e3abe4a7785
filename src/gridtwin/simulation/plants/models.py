"""The .dyr models that the dynamic plant simulates, and typical data for three of them."""

from dataclasses import dataclass
from typing import Literal

Role = Literal["machine", "exciter", "governor", "stabiliser", "compensator"]


@dataclass(frozen=True)
class Model:
    role: Role
    parameters: int
    remote_buses: tuple[int, ...] = ()
    """Which parameters are bus numbers."""
    approximation: str = ""


@dataclass(frozen=True)
class Device:
    model: str
    parameters: tuple[float, ...]
    """In PSS/E's order, on the machine's own base."""


_EXCITERS = {
    "AC8B": 21,
    "ESAC1A": 19,
    "ESDC1A": 16,
    "ESDC2A": 16,
    "ESST1A": 20,
    "ESST3A": 21,
    "ESST4B": 17,
    "EXAC1": 17,
    "EXAC2": 23,
    "EXAC4": 10,
    "EXDC2": 16,
    "EXST1": 12,
    "IEEET1": 14,
    "IEEET3": 12,
    "IEEEX1": 16,
    "SEXS": 6,
}
_GOVERNORS = {"GAST": 9, "HYGOV": 12, "IEEEG1": 22, "IEESGO": 11, "TGOV1": 7}
MODELS = {
    "GENCLS": Model("machine", 2),
    "GENROU": Model("machine", 14),
    "GENSAL": Model("machine", 12, approximation="a round rotor"),
    **{name: Model("exciter", count) for name, count in _EXCITERS.items()},
    "SCRX": Model("exciter", 8, approximation="SEXS"),
    **{name: Model("governor", count) for name, count in _GOVERNORS.items()},
    "GGOV1": Model("governor", 35, approximation="TGOV1 with the same droop"),
    "IEEEST": Model("stabiliser", 19, remote_buses=(1,)),
    "ST2CUT": Model("stabiliser", 20, remote_buses=(1, 3)),
    "IEEEVC": Model("compensator", 2),
}

TYPICAL: dict[Role, Device] = {
    # T'do, T"do, T'qo, T"qo, H, D, Xd, Xq, X'd, X'q, X", Xl and no saturation. D stands in for
    # a stabiliser, which would have to be tuned to the grid.
    "machine": Device("GENROU", (7, 0.04, 0.7, 0.06, 5, 4, 1.7, 1.6, 0.28, 0.5, 0.2, 0.12, 0, 0)),
    # TA/TB, TB, K, TE, EMIN, EMAX
    "exciter": Device("SEXS", (0.2, 10, 100, 0.05, -4, 6)),
    # R, T1, VMAX, VMIN, T2, T3, Dt
    "governor": Device("TGOV1", (0.05, 0.4, 1.1, -1.1, 2.1, 7, 0)),
}
