"""Which rate to try next."""

from collections.abc import Mapping

from gridtwin.fleet.fleet import MAX_RATE_HZ

_DECADE = (100, 120, 150, 180, 240, 300, 400, 500, 600, 800)
# Round rates, which many storage rates divide.
RUNGS = sorted(
    {1, 2, 5, *(rung // 10 for rung in _DECADE), MAX_RATE_HZ}
    | {rung * scale for rung in _DECADE for scale in (1, 10, 100)}
)


def next_rate(held: Mapping[int, bool]) -> int | None:
    """Double or halve until the limit is bracketed, then bisect. None once no rung lies between.

    `held` says for each rate tried, of which there is at least one, whether it was held.
    """
    low = max((rate for rate in held if held[rate]), default=0)
    high = min((rate for rate in held if not held[rate]), default=0)
    if not high:
        return next((rung for rung in RUNGS if rung >= 2 * low), None)
    if not low:
        return next((rung for rung in reversed(RUNGS) if 2 * rung <= high), None)
    between = [rung for rung in RUNGS if low < rung < high]
    return between[len(between) // 2] if between else None
