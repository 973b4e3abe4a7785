"""A core for each worker. Left to the scheduler, a busy one is moved about and made to wait."""

import os
from collections.abc import Iterator, Set
from contextlib import contextmanager

from gridtwin.errors import InputError


def share_cores(workers: int) -> list[Set[int]]:
    """The core of each worker, and last the cores that are left for the other services."""
    if not hasattr(os, "sched_getaffinity"):
        raise InputError("This system cannot keep a process to a core. Leave out --pin.")
    cores = sorted(os.sched_getaffinity(0))
    if workers >= len(cores):
        raise InputError(
            f"--pin needs a core for each worker and one for the rest: {workers + 1}. "
            f"This process may use {len(cores)}."
        )
    return [*({core} for core in cores[:workers]), set(cores[workers:])]


@contextmanager
def pinned(cores: Set[int] | None) -> Iterator[None]:
    """Keep this thread to some cores. A child started meanwhile stays there, with its threads."""
    if cores is None:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
