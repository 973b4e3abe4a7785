"""gridtwin's exceptions. Late, missing and bad measurements are counted results, not errors."""

from collections.abc import Iterator
from contextlib import contextmanager


class GridtwinError(Exception):
    """The root of everything that gridtwin raises on purpose."""


class InputError(GridtwinError):
    """A file, setting or argument is wrong. The message names the cause and the remedy."""


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Open the message of any InputError with where the bad input stands."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
