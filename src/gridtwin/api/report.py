"""What happened in a recording, or in a stored run."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gridtwin.analytics.reports.off_grid import report_off_grid
from gridtwin.analytics.reports.on_grid import report_on_grid
from gridtwin.analytics.reports.report import Report
from gridtwin.analytics.reports.stored import report_of_run
from gridtwin.analytics.settings import WatchSettings
from gridtwin.api.export import chosen_run, open_store
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import accuracy_of
from gridtwin.formats.c37118.parser import unpacked
from gridtwin.formats.series import Series, series_of_streams, series_of_tables
from gridtwin.formats.tables.recording import Recording
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.panel import Panel
from gridtwin.producers.address import parse_address
from gridtwin.producers.devices import listen
from gridtwin.producers.recordings import Files, are_addresses, find_files, open_files
from gridtwin.producers.replay import raw_messages
from gridtwin.producers.snapshots import open_snapshots
from gridtwin.services.settings import Settings, load_settings
from gridtwin.textio.strict_json import strict_json
from gridtwin.textio.text import first_few, writing

_FORMS = (".html", ".htm", ".json", ".txt")


def report(
    data: Files,
    grid: str | Path | Network | None = None,
    *,
    fleet: str | Path | None = None,
    output: str | Path | None = None,
    estimator: str = "guided",
    rate_hz: int | None = None,
    settings: str | Path | WatchSettings | None = None,
    listen_s: float = 60,
    progress: bool = False,
    case_tolerance_percent: float | None = None,
    instrument_tolerance_percent: float | None = None,
    calibration: str | Path | None = None,
    time: str | None = None,
) -> Report:
    """The events and modes in tables, raw C37.118 files or `listen_s` of live devices.

    Without a grid it finds oscillations, dips and the frequency's excursions. `output` is a .html,
    .json or .txt file, and `settings` a file whose [watch] table has limits and detectors.
    """
    sources = [data] if isinstance(data, str | Path) else data
    if not sources:
        raise InputError("Name a recording to report on.")
    _check_output(output, [] if are_addresses(sources) else find_files(sources))
    if not isinstance(settings, WatchSettings):
        settings = load_settings(Path(settings) if settings else None).watch
    subject = first_few([Path(str(one)).name or str(one) for one in sources])
    accuracy = accuracy_of(case_tolerance_percent, instrument_tolerance_percent, calibration)
    if grid is None:
        if accuracy != accuracy_of() or fleet or rate_hz or settings.limits or settings.detectors:
            raise InputError(
                "Fleets, rates, tolerances, limits and detectors need a grid. Give --grid too."
            )
        made = report_off_grid(subject, _series(sources, listen_s, time, progress), settings)
    else:
        network = load_grid(grid)
        doing = "Watching" * progress
        with open_snapshots(network, fleet, sources, rate_hz, listen_s, time, doing) as snapshots:
            panel = Panel(accuracy.of(snapshots.wiring.fleet), [estimator], EstimatorOptions("cpu"))
            made = report_on_grid(f"{subject} on {network.name}", panel, snapshots, settings)
    return _written(made, output)


def report_run(settings: Settings, output: str | Path | None = None) -> Report:
    """Of the stored run that the settings name, or else of the last one written."""
    _check_output(output)
    with open_store(settings) as store:
        return _written(report_of_run(store, chosen_run(store.runs(), settings.run)), output)


def _check_output(output: str | Path | None, inputs: Sequence[Path] = ()) -> None:
    if output is None:
        return
    if Path(output).suffix.lower() not in _FORMS:
        raise InputError(f"Cannot write a report as {output}. Name a .html, .json or .txt file.")
    if Path(output).exists() and any(Path(output).samefile(file) for file in inputs):
        raise InputError(f"{output} is an input too, and would be overwritten. Name another file.")


def _written(made: Report, output: str | Path | None) -> Report:
    if output is not None:
        path = Path(output)
        if path.suffix.lower() == ".json":
            text = strict_json(made.as_json())
        elif path.suffix.lower() == ".txt":
            text = made.as_text()
        else:
            # Imported on demand: matplotlib takes a second to load.
            from gridtwin.analytics.reports.page import as_html

            text = as_html(made)
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n", "utf-8")
    return made


def _series(
    sources: Sequence[str | Path], listen_s: float, time: str | None, progress: bool
) -> Series:
    if are_addresses(sources):
        if len(sources) > 1:
            raise InputError(
                "Without a grid, a report listens to one address. Record several with "
                "`gridtwin gateway --record`, and report on the files."
            )
        return series_of_streams([listen(parse_address(str(sources[0])), listen_s, Counter())])
    with open_files(sources, time, progress) as found:
        if isinstance(found, Recording):
            return series_of_tables(found)
        return series_of_streams(map(unpacked, raw_messages(path, Counter())) for path in found)
