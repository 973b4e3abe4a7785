"""What a learner keeps over a restart, and its record."""

from dataclasses import dataclass, field

from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.stretches import Point
from gridtwin.phasors.live_model import Progress
from gridtwin.phasors.nested import decoding_nested, encode_nested
from gridtwin.phasors.wire import Kind, Unpacker


@dataclass(frozen=True, eq=False)
class Memory:
    run: str
    case: str
    """The fingerprint of the network."""
    points: tuple[Point, ...] = ()
    calibration: Calibration | None = None
    progress: Progress = field(default_factory=Progress)
    slot: int | None = None
    """The last that it had seen."""


def encode_memory(memory: Memory, fleet: Fleet) -> bytes:
    return encode_nested(Kind.MEMORY, fleet, memory)


def decode_memory(data: bytes, fleet: Fleet) -> Memory:
    Unpacker(data, fleet, Kind.MEMORY)
    with decoding_nested(data, (Memory, Point, Calibration, Progress), "memory") as found:
        memory: Memory = found
        count, calibration = len(fleet.channels), memory.calibration
        shapes = {(len(p.phasors), len(p.frames), *p.scatter_pu2.shape) for p in memory.points}
        fitting = calibration is None or calibration.fits(fleet.network, count)
        if memory.case == fleet.network.fingerprint and not (
            fitting and shapes <= {(count, count, count, 2)}
        ):
            raise ValueError("its arrays are of other sizes")
    return memory
