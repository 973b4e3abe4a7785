"""What the slow path has learnt of a run, as the estimators get it beside each snapshot."""

from dataclasses import dataclass, field

from gridtwin.arrays import ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.fleet.calibration import Calibration


@dataclass(frozen=True, eq=False)
class Recent:
    """The state of a moment ago, from a stretch of phasors, SCADA and what was seen before."""

    slot: int
    voltage_pu: ComplexArray
    """NaN where there is none."""
    sigma_pu: FloatArray
    injection_pu: ComplexArray
    """The current into each bus."""
    open_branches: IntArray


@dataclass(frozen=True, eq=False)
class Progress:
    """For people."""

    state: str = ""
    """One sentence."""
    frozen: bool = False
    suspects: tuple[str, ...] = ()
    scada_used: int = 0
    scada_distrusted: tuple[str, ...] = ()
    marked_open: IntArray = field(default_factory=no_rows)
    """Rows of the branches that slow inputs have called open."""


@dataclass(frozen=True, eq=False)
class LiveModel:
    run: str
    revision: int
    """The slot from which it holds, until a later one does."""
    calibration: Calibration | None = None
    recent: Recent | None = None
    distrusted: IntArray = field(default_factory=no_rows)
    """Channels that time has shown to be wrong."""
    open_branches: IntArray = field(default_factory=no_rows)
    """Branches that are open although no PMU's breaker bit says so."""
    progress: Progress = Progress()
