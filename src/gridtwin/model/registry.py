"""Estimators by name. Each is imported only when asked for, so `wls` never loads torch."""

from gridtwin.errors import InputError
from gridtwin.grid.fleet import Fleet
from gridtwin.model.estimator import Estimator, EstimatorOptions
from gridtwin.plugins import load_class

BUILT_IN_ESTIMATORS = {
    "gat": "gridtwin.model.gat.estimator:GatEstimator",
    "robust": "gridtwin.model.robust:RobustEstimator",
    "wls": "gridtwin.model.wls:WlsEstimator",
    "wls-approx": "gridtwin.model.wls:ApproximateWlsEstimator",
}


def estimator_class(name: str) -> type[Estimator]:
    if name not in BUILT_IN_ESTIMATORS and ":" not in name:
        raise InputError(
            f"Estimator {name!r} is not one of {', '.join(BUILT_IN_ESTIMATORS)}. "
            "Name your own as module:Class."
        )
    return load_class(BUILT_IN_ESTIMATORS.get(name, name), Estimator)  # type: ignore[type-abstract]


def load_estimator(name: str, fleet: Fleet, options: EstimatorOptions | None = None) -> Estimator:
    """Make a built-in estimator, or a user's own from `module:Class`."""
    return estimator_class(name)(fleet, options)


def default_estimators(fleet: Fleet) -> list[str]:
    """What runs when the user names nothing."""
    return ["wls"]
