"""gridtwin's exceptions. Late, missing and bad measurements are counted results, not errors."""

from collections.abc import Iterator
from contextlib import contextmanager

_LINE = 800


class GridtwinError(Exception):
    """The root of everything that gridtwin raises on purpose."""

    def __str__(self) -> str:
        """A message may quote what it refuses, however long that is. Its middle is left out."""
        return "\n".join(
            line if len(line) <= _LINE else f"{line[: _LINE // 2]} … {line[-_LINE // 2 :]}"
            for line in super().__str__().split("\n")
        )


class InputError(GridtwinError):
    """A file, setting or argument is wrong. The message names the cause and the remedy."""


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Open the message of any InputError with where the bad input stands."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
