"""Opening users' text files, in whatever encoding their tools saved them."""

import codecs
import difflib
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from gridtwin.errors import InputError

_SNIFFED_BYTES = 1 << 18
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x80\x04": "a pickle, which could run code. Save it as text (pandapower: to_json)",
    b"\x80\x05": "a pickle, which could run code. Save it as text (pandapower: to_json)",
}


def open_bytes(path: Path) -> io.BufferedReader:
    """Open a file, or say why that is not possible."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


@contextmanager
def open_text(file: io.BufferedReader, path: Path) -> Iterator[TextIO]:
    """Decode UTF-8, UTF-16 or Windows-1252, gzipped or not. Line ends are left as they are."""
    zipped = file.peek(2).startswith(b"\x1f\x8b")
    stream = cast(BinaryIO, gzip.GzipFile(fileobj=file) if zipped else file)
    try:
        encoding = _encoding(stream.read(_SNIFFED_BYTES), path)
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="replace", newline="") as text:
            yield text
    except io.UnsupportedOperation as error:
        raise InputError(f"{path} is a pipe. Save its contents to a file first.") from error
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from error


def read_text(path: Path) -> str:
    """The whole of a text file, with newlines for line ends."""
    with open_bytes(path) as file, open_text(file, path) as text:
        return text.read().replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def nearest_name(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest valid one, else the first few."""
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    names = list(by_folded.values())
    more = ", …" if len(names) > 16 else "."
    return f"Choose from {', '.join(names[:16])}{more}" if names else "There are none."


def _encoding(start: bytes, path: Path) -> str:
    for magic, meaning in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {meaning}.")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if abs(even - odd) > len(start[:200]) // 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(f"{path} is a binary file, where text was expected.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
