"""gridtwin's exceptions. Late, missing and bad measurements are counted results, not errors."""


class GridtwinError(Exception):
    """The root of everything that gridtwin raises on purpose."""


class InputError(GridtwinError):
    """A file, setting or argument is wrong. The message names the cause and the remedy."""
