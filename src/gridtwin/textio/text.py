"""Users' text files, in whatever encoding their tools saved them, and words for messages."""

import difflib
import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO, cast

from charset_normalizer import from_bytes

from gridtwin.errors import InputError

_BLOCK_BYTES = 1 << 15
MAX_LINE_BYTES = 16 << 20
"""Of a file that is read a line at a time."""
MAX_WHOLE_BYTES = 256 << 20
"""Of one that is read at once. The largest public case has a tenth of that."""
_LONGEST_NAME = 200
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be"]
_REMEDY = "Save it as UTF-8."
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"<?xm": "XML, such as CIM or CGMES, which gridtwin does not read. Convert it first",
    b"\x80\x04": "a pickle, which could run code. Save it as text (pandapower: to_json)",
    b"\x80\x05": "a pickle, which could run code. Save it as text (pandapower: to_json)",
}


def is_file(path: Path) -> bool:
    """False also for a name that is too long to be one, where `Path.is_file` raises."""
    return os.path.isfile(path)  # noqa: PTH113


def open_bytes(path: Path) -> io.BufferedReader:
    """Open a file, or say why that is not possible."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Say why a file or a folder cannot be written, if that happens."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def open_text(
    file: io.BufferedReader, path: Path, most_bytes: int | None = None
) -> Iterator[TextIO]:
    """Decode UTF-8, UTF-16 or Windows-1252, gzipped or not. Line ends are left as they are.

    `most_bytes` limits the whole text. Each line is limited too.
    """
    for magic, meaning in _OTHER_FORMATS.items():
        if file.peek(4).startswith(magic):
            raise InputError(f"{path} is {meaning}.")
    zipped = file.peek(2).startswith(b"\x1f\x8b")
    unzipped = cast(BinaryIO, gzip.GzipFile(fileobj=file) if zipped else file)
    stream = io.BufferedReader(_Limited(unzipped, path, most_bytes), _BLOCK_BYTES)
    try:
        encoding = _encoding(_telling_part(stream), path)
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, newline="") as text:
            yield text
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 40, 0) : error.end + 10].decode(encoding, "replace")
        raise InputError(f"{path} mixes encodings, or is damaged, at {near!r}. {_REMEDY}") from None
    except io.UnsupportedOperation as error:
        raise InputError(f"{path} is a pipe. Save its contents to a file first.") from error
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from error


def read_text(path: Path, most_bytes: int = MAX_WHOLE_BYTES) -> str:
    """The whole of a text file, with newlines for line ends."""
    with open_bytes(path) as file, open_text(file, path, most_bytes) as text:
        return text.read().replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def nearest_name(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest valid one, else the first few."""
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    if close := difflib.get_close_matches(name[:_LONGEST_NAME].casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    names = list(by_folded.values())
    more = ", …" if len(names) > 16 else "."
    return f"Choose from {', '.join(names[:16])}{more}" if names else "There are none."


def first_few(names: Sequence[object], most: int = 4) -> str:
    """'a, b and 5 more', or 'none'."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(map(str, names[:most])) or "none") + more


class _Limited(io.RawIOBase):
    """Refuses a file as soon as it shows itself too long, since gzip expands a thousandfold."""

    def __init__(self, stream: BinaryIO, path: Path, most_bytes: int | None) -> None:
        self._stream, self._path, self._most_bytes = stream, path, most_bytes
        self._position = self._line_start = 0
        self._longest_line = MAX_LINE_BYTES if most_bytes is None else MAX_WHOLE_BYTES // 4

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._stream.seekable()

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = self._line_start = self._stream.seek(offset, whence)
        return self._position

    def readinto(self, buffer: Any) -> int:
        block = self._stream.read(min(len(buffer), _BLOCK_BYTES))
        if (end := max(block.rfind(b"\n"), block.rfind(b"\r"))) >= 0:
            self._line_start = self._position + end
        self._position += len(block)
        if self._most_bytes is not None and self._position > self._most_bytes:
            raise InputError(
                f"{self._path} holds over {self._most_bytes >> 20} MB of text, which is more than "
                "a file of its kind may. Is it the right file?"
            )
        if self._position - self._line_start > self._longest_line:
            raise InputError(
                f"{self._path} has a line of over {self._longest_line >> 20} MB. "
                "Is it the right file?"
            )
        buffer[: len(block)] = block
        return len(block)


def _telling_part(stream: BinaryIO) -> bytes:
    """The first block that is not all ASCII, however far in, with the one before it."""
    part = b""
    while part.isascii() and (block := stream.read(_BLOCK_BYTES)):
        part = part[-_BLOCK_BYTES:] + block
    # It must not end inside a character, of UTF-8 or of UTF-16.
    whole = bytearray(part)
    while not whole[-2:].isascii() and len(whole) < 3 * _BLOCK_BYTES and (more := stream.read(2)):
        whole += more
    return bytes(whole)


def _encoding(part: bytes, path: Path) -> str:
    # Tables of numbers and symbols look messy to it: this threshold refuses little but binary.
    fitting = from_bytes(part, threshold=3, cp_isolation=_ENCODINGS, enable_fallback=False)
    if not fitting:
        raise InputError(
            f"{path} is a binary file of a kind that gridtwin does not read, such as IEEE 1344, "
            "or text in an unknown encoding. Save text as UTF-8."
        )
    # Its own ranking, by language, takes some valid UTF-8 such as '±2' for Windows-1252.
    best = min(fitting, key=lambda match: (match.encoding != "utf_8", match.encoding != "cp1252"))
    return "utf_8_sig" if best.encoding == "utf_8" else best.encoding
