"""Finding and opening the files of a recording."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from gridtwin.errors import InputError
from gridtwin.formats.c37118 import captures
from gridtwin.formats.tables.recording import Recording, open_recording
from gridtwin.producers.address import is_address
from gridtwin.producers.replay import is_raw, sends_phasors
from gridtwin.textio.progress import progress_bar
from gridtwin.textio.text import open_bytes, writing

Files = str | Path | Sequence[str | Path]
"""Files, folders of files, or patterns such as 'day1/*.csv'."""

_SUFFIXES = (
    ".csv",
    ".tsv",
    ".csv.gz",
    ".parquet",
    ".pq",
    ".cfg",
    ".cff",
    ".c37118",
    ".pcap",
    ".pcapng",
)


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
def open_files(
    files: Files, time: str | None = None, progress: bool = False
) -> Iterator[Recording | list[Path]]:
    """Tables as one recording; or files of C37.118 frames, one for each sender in a capture."""
    paths = find_files(files)
    kinds = {_is_capture(path) or is_raw(path): path for path in paths}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} holds C37.118 frames and {kinds[False]} does not. Name only one kind."
        )
    with ExitStack() as stack:
        if True in kinds:
            folders = (
                Path(stack.enter_context(TemporaryDirectory("", "gridtwin-"))) for _ in paths
            )
            yield [
                raw
                for path in paths
                for raw in (_unpacked(path, next(folders)) if _is_capture(path) else [path])
            ]
        else:
            with progress_bar("Reading", progress) as report:
                recording = stack.enter_context(open_recording(paths, report, time))
            yield recording


def are_addresses(sources: Sequence[str | Path]) -> bool:
    kinds = set(map(is_address, sources))
    if len(kinds) > 1:
        raise InputError("Devices and recordings keep different times. Name only one kind.")
    return kinds == {True}


def _is_capture(path: Path) -> bool:
    with open_bytes(path) as file:
        return file.read(4) in captures.MAGICS


def _unpacked(capture: Path, folder: Path) -> list[Path]:
    """What clients sent, and all that is not C37.118, is left out."""
    paths: dict[str, Path] = {}
    for sender, data in captures.sent_in(capture):
        path = paths.setdefault(sender, folder / f"{capture.name} from {sender.replace(':', '.')}")
        with writing(path), path.open("ab") as file:
            file.write(data)
    if devices := [path for path in paths.values() if sends_phasors(path)]:
        return devices
    raise InputError(f"{capture} is a packet capture, in which no device sends C37.118 frames.")
