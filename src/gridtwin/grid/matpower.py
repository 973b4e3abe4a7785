"""MATPOWER cases, read straight into the pi model."""

from pathlib import Path

import numpy as np
from matpowercaseframes import CaseFrames

from gridtwin.errors import InputError
from gridtwin.grid.network import Branches, Buses, BusKind, Generators, Network


def read_matpower(path: Path, name: str) -> Network:
    """Read the case at `path`."""
    try:
        case = CaseFrames(str(path))
        bus, branch, gen = (t.to_numpy(float) for t in (case.bus, case.branch, case.gen))
    except (AttributeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a MATPOWER case: {error}") from error
    base_mva = float(case.baseMVA)
    number = bus[:, 0].astype(np.int64)
    order = np.argsort(number)
    from_bus, to_bus, gen_bus = (
        order[np.searchsorted(number, column, sorter=order)]
        for column in (branch[:, 0], branch[:, 1], gen[:, 0])
    )
    connected = bus[:, 1] != BusKind.ISOLATED
    return Network(
        name=name,
        base_mva=base_mva,
        buses=Buses(
            number=number,
            name=("",) * len(number),
            kind=bus[:, 1].astype(np.int64),
            load_pu=(bus[:, 2] + 1j * bus[:, 3]) / base_mva,
            shunt_pu=(bus[:, 4] + 1j * bus[:, 5]) / base_mva,
            base_kv=bus[:, 9],
            voltage_pu=bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])),
        ),
        branches=Branches(
            from_bus=from_bus,
            to_bus=to_bus,
            series_pu=1 / (branch[:, 2] + 1j * branch[:, 3]),
            shunt_from_pu=0.5j * branch[:, 4],
            shunt_to_pu=0.5j * branch[:, 4],
            ratio=np.where(branch[:, 8] == 0, 1, branch[:, 8])
            * np.exp(1j * np.radians(branch[:, 9])),
            in_service=(branch[:, 10] > 0) & connected[from_bus] & connected[to_bus],
        ),
        generators=Generators(
            bus=gen_bus,
            power_pu=(gen[:, 1] + 1j * gen[:, 2]) / base_mva,
            max_active_pu=gen[:, 8] / base_mva,
            setpoint_vm_pu=gen[:, 5],
            in_service=(gen[:, 7] > 0) & connected[gen_bus],
        ),
    )
