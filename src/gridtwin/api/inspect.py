"""A look at what a device, a file of its bytes or a table holds, and a fleet file to start from."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.fleet.files import write_fleet_file
from gridtwin.formats.c37118.parser import unpacked
from gridtwin.formats.drafts import draft_rows
from gridtwin.formats.survey import Inspection, survey_stream, survey_tables
from gridtwin.formats.tables.recording import Recording
from gridtwin.grid.cases import load_grid
from gridtwin.grid.network import Network
from gridtwin.producers.address import parse_address
from gridtwin.producers.devices import listen
from gridtwin.producers.recordings import are_addresses, open_files
from gridtwin.producers.replay import raw_messages


def inspect(
    sources: str | Path | Sequence[str | Path],
    *,
    duration_s: float = 2,
    grid: str | Path | Network | None = None,
    output: str | Path | None = None,
    time: str | None = None,
) -> Inspection:
    """Read files whole, or listen to each address for `duration_s`.

    `output` is a fleet file to draft, with buses suggested from `grid`.
    """
    names = [sources] if isinstance(sources, str | Path) else sources
    network = None if grid is None else load_grid(grid)
    if output is not None and Path(output).exists():
        raise InputError(f"{output} exists, and may hold your edits. Remove it or name another.")
    result, counts = Inspection(), Counter[str]()
    if are_addresses(names):
        for name in names:
            survey_stream(listen(parse_address(str(name)), duration_s, counts), str(name), result)
    else:
        with open_files(names, time) as found:
            if isinstance(found, Recording):
                result = survey_tables(found)
            else:
                for path in found:
                    survey_stream(map(unpacked, raw_messages(path, counts)), path.name, result)
    result.damaged, result.unreadable = counts["damaged"], counts["unreadable"]
    if output is not None:
        write_fleet_file(Path(output), draft_rows(network, result.pmus))
    return result
