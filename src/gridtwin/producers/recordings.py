"""Finding and opening the files of a recording."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.formats.tables.recording import Recording, open_recording
from gridtwin.producers.address import is_address
from gridtwin.producers.replay import is_raw
from gridtwin.textio.progress import progress_bar

Files = str | Path | Sequence[str | Path]
"""Files, folders of files, or patterns such as 'day1/*.csv'."""

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".parquet", ".pq", ".c37118")


def find_files(files: Files) -> list[Path]:
    found: list[Path] = []
    for name in [files] if isinstance(files, str | Path) else files:
        path = Path(name)
        if path.is_dir():
            paths = [
                one
                for one in sorted(path.iterdir())
                if one.name.lower().endswith(_SUFFIXES) and not one.name.startswith((".", "~$"))
            ]
            if not paths:
                raise InputError(f"Folder {path} holds no {', '.join(_SUFFIXES)} file.")
        else:
            # Windows shells leave patterns to the program. Path.glob takes no absolute ones.
            paths = [path] if path.exists() else sorted(map(Path, glob.glob(str(name))))  # noqa: PTH207
            if not paths:
                raise InputError(f"There is no file {path}.")
        found += paths
    return list(dict.fromkeys(found))


@contextmanager
def read_tables(files: Files, progress: bool = False) -> Iterator[Recording]:
    with ExitStack() as stack:
        with progress_bar("Reading", progress) as report:
            recording = stack.enter_context(open_recording(find_files(files), report))
        yield recording


def are_addresses(sources: Sequence[str | Path]) -> bool:
    kinds = set(map(is_address, sources))
    if len(kinds) > 1:
        raise InputError("Devices and recordings keep different times. Name only one kind.")
    return kinds == {True}


def are_raw(paths: Sequence[Path]) -> bool:
    kinds = {is_raw(path): path for path in paths}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} holds C37.118 frames and {kinds[False]} does not. Name only one kind."
        )
    return True in kinds
