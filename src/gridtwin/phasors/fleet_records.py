"""A fleet with its whole grid as one record, from which any service can follow its runs."""

from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.channels import Channels, Pmus
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Branches, Buses, Generators, Nameplate, Network
from gridtwin.phasors.nested import decoding_nested, encode_nested
from gridtwin.phasors.wire import Kind, Unpacker

_PARTS = (Fleet, Pmus, Channels, Network, Buses, Branches, Generators, Nameplate, Calibration)


def encode_fleet(fleet: Fleet) -> bytes:
    return encode_nested(Kind.FLEET, fleet, fleet)


def decode_fleet(data: bytes) -> Fleet:
    with decoding_nested(data, _PARTS, "fleet") as found:
        fleet: Fleet = found
        Unpacker(data, fleet, Kind.FLEET)
    return fleet
