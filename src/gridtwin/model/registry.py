"""Estimators by name. Each is imported only when asked for, so `wls` never loads torch."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.custom import CustomEstimator
from gridtwin.model.estimator import Estimator, EstimatorOptions
from gridtwin.model.gat.weights import has_shipped_model
from gridtwin.model.model_file import read_header
from gridtwin.plugins import load_class

BUILT_IN_ESTIMATORS = {
    "guided": "gridtwin.model.guided.estimator:GuidedEstimator",
    "gat": "gridtwin.model.gat.estimator:GatEstimator",
    "robust": "gridtwin.model.classical.robust:RobustEstimator",
    "wls": "gridtwin.model.classical.wls:WlsEstimator",
    "wls-approx": "gridtwin.model.classical.wls:ApproximateWlsEstimator",
}
"""Each answers a snapshot by itself."""
_NAMED = BUILT_IN_ESTIMATORS | {"learning": "gridtwin.model.learning.teaching:LearningEstimator"}


def estimator_class(name: str) -> type[Estimator]:
    name = name.partition("=")[0]
    if name not in _NAMED and ":" not in name:
        raise InputError(
            f"Estimator {name!r} is not one of {', '.join(_NAMED)}. Name your own as module:Class."
        )
    return load_class(_NAMED.get(name, name), Estimator)  # type: ignore[type-abstract]


def load_estimator(name: str, fleet: Fleet, options: EstimatorOptions | None = None) -> Estimator:
    """Make a built-in estimator, or a user's own from `module:Class`."""
    return load_estimators([name], fleet, options)[name]


def load_estimators(
    names: Sequence[str], fleet: Fleet, options: EstimatorOptions | None = None
) -> dict[str, Estimator]:
    """Make several. A model file goes to the built-in one that it is for, and to users' own.

    A name such as 'gat=small.safetensors' brings its own.
    """
    options = options or EstimatorOptions()
    made = _load([name for name in names if "=" not in name], fleet, options)
    for name in names:
        if "=" in name:
            kind, _, model = name.partition("=")
            made[name] = _load([kind], fleet, replace(options, model=Path(model)))[kind]
    return {name: made[name] for name in names}


def _load(names: Sequence[str], fleet: Fleet, options: EstimatorOptions) -> dict[str, Estimator]:
    classes = {name: estimator_class(name) for name in names}
    has_custom = any(name not in _NAMED for name in names)
    owner = _owner(options, has_custom)
    if options.model and owner not in names and not has_custom:
        raise InputError(f"{options.model} is a {owner} model. Add --estimator {owner} to use it.")
    return {
        name: made(fleet, options if name == owner else replace(options, model=None))
        if name in _NAMED
        else CustomEstimator(name, made(fleet, options))
        for name, made in classes.items()
    }


def default_estimators(fleet: Fleet, options: EstimatorOptions | None = None) -> list[str]:
    """What runs when the user names nothing: `guided`, and `gat` where it has a model."""
    has_gat = _owner(options or EstimatorOptions(), False) == "gat" or has_shipped_model(fleet)
    return ["guided", "gat"] if has_gat else ["guided"]


def _owner(options: EstimatorOptions, may_be_foreign: bool) -> str | None:
    if options.model is None:
        return None
    try:
        return str(read_header(options.model)["estimator"])
    except InputError:
        if may_be_foreign and options.model.exists():
            return None
        raise
