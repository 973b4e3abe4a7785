"""What stands in for a topic within one process."""

import queue
from collections.abc import Iterator
from typing import Generic, TypeVar

_QUEUE_ITEMS = 2048
_POLL_S = 0.1
_Item = TypeVar("_Item")


class BoundedQueue(Generic[_Item]):
    """It joins two threads. Either closes it when it ends, however that happens."""

    def __init__(self) -> None:
        self._queue: queue.Queue[_Item] = queue.Queue(_QUEUE_ITEMS)
        self.closed = False

    def __len__(self) -> int:
        return self._queue.qsize()

    def put(self, item: _Item) -> None:
        while not self.closed:
            try:
                return self._queue.put(item, timeout=_POLL_S)
            except queue.Full:
                continue

    def batches(self, *, or_none: bool = False) -> Iterator[list[_Item]]:
        """With `or_none`, an empty one whenever nothing has come for a moment."""
        while not self.closed or len(self):
            try:
                first = self._queue.get(timeout=_POLL_S)
            except queue.Empty:
                yield from [[]] * or_none
                continue
            yield [first, *(self._queue.get() for _ in range(len(self)))]

    def close(self) -> None:
        self.closed = True
