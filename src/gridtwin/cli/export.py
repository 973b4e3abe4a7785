from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.cli._shared import JsonOption, print_json
from gridtwin.errors import InputError

TABLE_HELP = (
    "bus, flows, events, truth, wls_check, distrusted, pmu, pmu_health, pmu_fault, stage, "
    "pipeline or rejected."
)


def command(
    context: typer.Context,
    output: Annotated[Path | None, typer.Option(help="A .csv or .parquet file.")] = None,
    store: Annotated[
        Path | None, flags.sets("storage.directory", help="A demo's folder.", default=".gridtwin")
    ] = None,
    influx: Annotated[str | None, flags.sets("influx.url", help="InfluxDB, to read that.")] = None,
    run: Annotated[str | None, flags.sets("run", help="By default, the last one written.")] = None,
    table: Annotated[str, typer.Option(help=TABLE_HELP)] = "bus",
    start: Annotated[str | None, typer.Option("--from", help="Such as 2024-01-31T12:00Z.")] = None,
    end: Annotated[str | None, typer.Option("--to", help="The last time to include.")] = None,
    bus: Annotated[list[int] | None, typer.Option(help="Only this bus. Repeatable.")] = None,
    estimator: Annotated[list[str] | None, typer.Option(help="Only this one. Repeatable.")] = None,
    grid: Annotated[str | None, flags.sets("grid", help="The run's case, for flows.")] = None,
    list_runs: Annotated[bool, typer.Option("--list", help="Only list the stored runs.")] = False,
    settings_file: flags.SettingsFlag = None,
    json: JsonOption = False,
) -> None:
    """Write stored estimates or events to CSV or Parquet, from a demo's store or from InfluxDB."""
    import numpy as np

    from gridtwin.api.export import export, stored_runs
    from gridtwin.formats.tables.times import format_times

    if store and influx:
        raise InputError("--store and --influx each name a store. Give one of them.")
    settings = flags.settings(context, settings_file)
    if influx:
        settings = settings.model_copy(update={"storage": type(settings.storage)()})
    if list_runs:
        runs = []
        for one in stored_runs(settings):
            first, last = format_times(np.array([one.first_ns, one.last_ns]), 1)
            runs.append({"run": one.name, "from": first, "to": last})
            print(f"{one.name}  {first}  {last}")
        if json:
            print_json({"runs": runs})
        return
    if output is None:
        raise InputError("Name a .csv or .parquet file with --output, or ask for --list.")
    done = export(
        settings,
        output,
        table=table,
        start=start,
        end=end,
        buses=bus or (),
        estimators=estimator or (),
    )
    typer.echo(f"Wrote {done.rows:,} rows of run {done.run} to {output}.", err=True)
    if json:
        print_json(asdict(done))
