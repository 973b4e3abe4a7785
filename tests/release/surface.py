"""Describes what the gridtwin on the path offers. The release wrote its own; tests compare.

It uses only the public names and the command's entry point, so that it runs on any version.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import logging
import re
import sys
import typing
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import gridtwin
import gridtwin.cli

SAMPLES = Path(__file__).with_name("samples")
RUN = "released"
REQUIRED = "(required)"
TABLES = "bus truth wls_check distrusted pmu pmu_fault stage pipeline rejected".split()  # noqa: SIM905
SCENARIO_SLOTS = (*range(12), 75, 130)
"""The last lies past a power flow that no event asks for."""


def frozen(name):
    return json.loads((SAMPLES / f"{name}.json").read_text("utf-8"))


def records(topic):
    """The partition and the bytes of each record of a topic."""
    return [(one["partition"], bytes.fromhex(one["value"])) for one in frozen("records")[topic]]


def run(*arguments):
    """Run a command that ends by itself in this process, which is quick, and return its JSON."""
    logger, printed = logging.getLogger("gridtwin"), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["gridtwin", *map(str, arguments), "--json"]),
        contextlib.redirect_stdout(printed),
        contextlib.ExitStack() as cleanup,
    ):
        cleanup.callback(logger.setLevel, logger.level)
        try:
            gridtwin.cli.main()
        except SystemExit as ended:
            assert not ended.code, arguments
    return json.loads(printed.getvalue().splitlines()[-1])


def jobs(folder):
    """The arguments of each command that needs no server. They write into `folder`."""
    table, store = SAMPLES / "recording.csv", SAMPLES / "gridtwin.sqlite"
    lines = {
        "bench": "--grid ieee14 --estimator wls-approx --seconds 0",
        "check": "--grid ieee30 --fleet all --input {table}",
        "dataset": "--grid ieee14 --snapshots 1 --output {folder}/dataset",
        "estimate": "--grid ieee30 --estimator wls --input {table} --output {folder}/states.csv",
        "evaluate": "--grid ieee14 --estimator wls --snapshots 5 --output {folder}",
        "export": "--store {store} --output {folder}/bus.csv",
        "export --list": "--store {store}",
        "inspect": "{table}",
        "place": "--grid ieee14 --keep 1",
        "train": "--grid ieee14 --steps 1 --samples 4 --output {folder}/gat.safetensors {recipe}",
    }
    places = {"table": table, "store": store, "folder": folder, "recipe": SAMPLES / "gat.toml"}
    return {
        name: [word.format_map(places) for word in f"{name} {line}".split()]
        for name, line in lines.items()
    }


def keys_of(value, path=""):
    """The path of every key in a JSON value, such as 'rows[].mse'."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, f"{path}[]")}
    found = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        found |= {f"{path}.{key}".lstrip("."), *keys_of(item, f"{path}.{key}")}
    return found


def lost_keys(name, report):
    """The keys that the release gave and this report lacks."""
    return set(frozen("names")["json"][name]) - keys_of(report)


def metric_names(text):
    """The types and the samples of /metrics, without their values."""
    return set(re.findall(r"^# TYPE .*|^\w+(?:{.*})?(?= )", text, re.MULTILINE))


def commands():
    """For each command, what each flag takes. An argument goes by its position."""
    described = {}
    for name, command in typer.main.get_command(gridtwin.cli.build_app()).commands.items():
        described[name], position = {}, 0
        for one in command.params:
            position += one.param_type_name == "argument"
            takes = "many" if one.multiple or one.nargs == -1 else "one"
            described[name][one.opts[0] if one.opts[0][0] == "-" else f"argument {position}"] = {
                "takes": "none" if getattr(one, "is_flag", False) else takes,
                "default": REQUIRED if one.required else str(one.default),
            }
    return described


def python_names():
    """Every name that a program can reach from `gridtwin`, with its parameters if it has any.

    A class that is not public goes by the way to it, as in 'Simulator.step().deliveries'.
    """
    public = {name: getattr(gridtwin, name) for name in gridtwin.__all__}
    found = {}

    def visit(path, value, inside):
        if inspect.isfunction(value):
            found[path] = _parameters(value)
            follow(f"{path}()", _hints(value).get("return"), inside)
            return
        found.setdefault(path, None)
        for name, hint in _hints(value).items():
            if not name.startswith("_"):
                found[f"{path}.{name}"] = None
                follow(f"{path}.{name}", hint, (*inside, value))
        for owner in filter(_is_ours, value.__mro__):
            for name, member in vars(owner).items():
                if inspect.isfunction(member) and not name.startswith("_"):
                    visit(f"{path}.{name}", member, (*inside, value))
                elif not name.startswith(("_", "model_")):
                    found.setdefault(f"{path}.{name}", None)

    def follow(path, hint, inside):
        for part in typing.get_args(hint):
            follow(path, part, inside)
        if _is_ours(hint) and hint not in (*inside, *public.values()):
            visit(path, hint, inside)

    for name, value in public.items():
        visit(name, value, ())
        if inspect.isclass(value) and not issubclass(value, Exception | enum.Enum):
            found[name] = _parameters(value)
    return found


def _is_ours(hint):
    return inspect.isclass(hint) and hint.__module__.startswith("gridtwin.")


def _hints(value):
    try:
        return typing.get_type_hints(value)
    except NameError:
        # The type is imported only for type checkers.
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        return {field.name: None for field in fields}


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        "positional": [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD],
        "defaults": {
            one.name: REQUIRED if one.default is one.empty else repr(one.default)
            for one in parameters
            if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        },
    }


def plain(value):
    """A record as JSON holds it: a complex number is a pair, and NaN is null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else None
    return value


def differences(now, then, tolerance=1e-8, path=""):
    """Where a plain value departs from the released one. It may have keys in addition."""
    if isinstance(then, dict) and isinstance(now, dict):
        pairs = ((key, now.get(key, "(absent)"), item) for key, item in then.items())
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        pairs = zip(range(len(then)), now, then, strict=True)
    else:
        numbers = isinstance(now, int | float) and isinstance(then, float)
        same = abs(now - then) <= tolerance * max(1, abs(then)) if numbers else now == then
        return [] if same else [f"{path}: {now!r:.80}, released as {then!r:.80}"]
    return [one for key, *both in pairs for one in differences(*both, tolerance, f"{path}/{key}")]


def paper_fleet():
    return gridtwin.load_fleet(gridtwin.load_grid("ieee30"))


def scenario_frames():
    """The frames, true states and labels of the sample scenario."""
    simulator = gridtwin.Simulator(paper_fleet(), gridtwin.load_scenario(SAMPLES / "scenario.toml"))
    steps = [simulator.step() for _ in range(SCENARIO_SLOTS[-1] + 1)]
    return [
        plain({"deliveries": step.deliveries, "truth": step.truth, "bad": step.bad.nonzero()[0]})
        for step in map(steps.__getitem__, SCENARIO_SLOTS)
    ]


def fleets():
    """Each sample fleet file, and the fleets that are built in."""
    grid, described = gridtwin.load_grid("ieee30"), {}
    files = {path.name: path for path in sorted((SAMPLES / "fleets").iterdir())}
    for name, source in ({"default": "default", "fewest": "fewest", "all": "all"} | files).items():
        fleet = gridtwin.load_fleet(grid, source)
        described[name] = {
            "fingerprint": fleet.fingerprint.hex(),
            "grid": grid.fingerprint,
            "rate_hz": fleet.rate_hz,
            "pmus": plain(fleet.pmus),
            "channels": plain(fleet.channels),
            "labels": [fleet.channel_label(row) for row in range(len(fleet.channels))],
        }
    return described


def graphs():
    """The sample dataset as `load_dataset` gives it."""
    return [
        {
            str(store): {name: plain(np.asarray(value)) for name, value in values.items()}
            for store, values in graph.to_dict().items()
        }
        for graph in gridtwin.load_dataset(SAMPLES / "dataset")
    ]


def gat_voltages():
    """What the sample gat model makes of exact phasors, with and without one PMU."""
    fleet = gridtwin.load_fleet(gridtwin.load_grid("ieee14"))
    options = gridtwin.EstimatorOptions("cpu", SAMPLES / "gat.safetensors")
    gat = gridtwin.load_estimator("gat", fleet, options)
    exact = fleet.measure(fleet.network.buses.voltage_pu)
    cases = exact, np.where(fleet.channels.pmu == 1, np.nan, exact)
    return [plain(gat.estimate(gridtwin.Snapshot(0, phasors)).voltage_pu) for phasors in cases]
