"""Making room for new results without losing earlier ones."""

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path

log = logging.getLogger(__name__)


def make_room(stem: Path, endings: Sequence[str], overwrite: bool) -> None:
    """Earlier files move to NAME-1, NAME-2 and so on, so that the newest always have one name."""

    def existing(name: str) -> list[Path]:
        return [path for end in endings if (path := stem.with_name(name + end)).exists()]

    names = (f"{stem.name}-{number}" for number in itertools.count(1))
    free, earlier = next(name for name in names if not existing(name)), existing(stem.name)
    for path in earlier:
        if overwrite:
            path.unlink()
        else:
            path.rename(stem.with_name(free + path.name.removeprefix(stem.name)))
    if earlier and not overwrite:
        log.info(
            "The earlier results are kept as %s.*; --overwrite drops them.", stem.with_name(free)
        )
