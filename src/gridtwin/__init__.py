"""A streaming digital twin of a power grid.

The names here are the Python API; the modules under them may change. Each is imported on first
use, so that importing gridtwin loads none of the heavy libraries.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridtwin.api.bench import bench as bench
    from gridtwin.api.check import check_fleet as check_fleet
    from gridtwin.api.dataset import load_dataset as load_dataset
    from gridtwin.api.dataset import make_dataset as make_dataset
    from gridtwin.api.estimate import estimate_table as estimate_table
    from gridtwin.api.evaluate import evaluate as evaluate
    from gridtwin.api.evaluate import evaluate_recipe as evaluate_recipe
    from gridtwin.api.place import place as place
    from gridtwin.api.reproduce import reproduce as reproduce
    from gridtwin.api.train import train as train
    from gridtwin.errors import GridtwinError as GridtwinError
    from gridtwin.errors import InputError as InputError
    from gridtwin.fleet.fleet import Fleet as Fleet
    from gridtwin.fleet.loading import load_fleet as load_fleet
    from gridtwin.grid.cases import load_grid as load_grid
    from gridtwin.grid.network import Network as Network
    from gridtwin.model.estimator import Estimator as Estimator
    from gridtwin.model.estimator import EstimatorOptions as EstimatorOptions
    from gridtwin.model.registry import load_estimator as load_estimator
    from gridtwin.phasors.estimates import State as State
    from gridtwin.phasors.estimates import Status as Status
    from gridtwin.phasors.frames import Snapshot as Snapshot
    from gridtwin.simulation.instruments.fault import Fault as Fault
    from gridtwin.simulation.scenario import load_scenario as load_scenario
    from gridtwin.simulation.simulator import Simulator as Simulator
else:
    _MODULES = {
        "api.bench": ["bench"],
        "api.check": ["check_fleet"],
        "api.dataset": ["load_dataset", "make_dataset"],
        "api.estimate": ["estimate_table"],
        "api.evaluate": ["evaluate", "evaluate_recipe"],
        "api.place": ["place"],
        "api.reproduce": ["reproduce"],
        "api.train": ["train"],
        "errors": ["GridtwinError", "InputError"],
        "grid.cases": ["load_grid"],
        "fleet.fleet": ["Fleet"],
        "fleet.loading": ["load_fleet"],
        "grid.network": ["Network"],
        "model.estimator": ["Estimator", "EstimatorOptions"],
        "model.registry": ["load_estimator"],
        "phasors.estimates": ["State", "Status"],
        "phasors.frames": ["Snapshot"],
        "simulation.instruments.fault": ["Fault"],
        "simulation.scenario": ["load_scenario"],
        "simulation.simulator": ["Simulator"],
    }
    __all__ = [name for names in _MODULES.values() for name in names]

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
