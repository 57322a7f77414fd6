"""The one kind of queue between threads: it makes a writer wait, instead of filling memory.

It joins the gadgets of a chain (`hosts/runner.py`), holds what a connection has received
(`hosts/network/inbox.py`), and keeps the results of volumes in order (`common/pipeline.py`).
The standard library's queue counts items whatever their size, and a wait on it cannot be cancelled.
"""

import math
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from exact_grappa.common.errors import CancelledError

Item = TypeVar("Item")

_POLL_SECONDS = 0.1
"""The longest that a waiting thread takes to notice that the event `cancelled` is set."""


@dataclass(frozen=True)
class _Entry(Generic[Item]):
    item: Item
    size: int
    group: object


class BoundedQueue(Generic[Item]):
    """A first-in, first-out queue, bounded by the sum of the sizes that its items state.

    Writers `put` items, and each calls `close` when it has no more. One reader iterates over the
    queue, until it is empty and every writer has closed it. The queue keeps no reference to an
    item that was taken. Once the queue is cancelled, whatever can wait raises `CancelledError`.

    There are two ways to bound it. With a `capacity`, `put` waits until its item fits. A single
    writer may instead call `wait_until_below`, if the bound changes from item to item, or if the
    last item may exceed it.
    """

    def __init__(
        self,
        capacity: float = math.inf,
        writers: int = 1,
        cancelled: threading.Event | None = None,
    ) -> None:
        """Start an empty queue.

        Args:
            capacity: The most that the items' sizes may add up to, in any one unit.
            writers: The number of calls of `close` after which no more items come.
            cancelled: Setting this event cancels the queue. A scan's queues may share one.
        """
        self._capacity = capacity
        self._open_writers = writers
        self._cancelled = cancelled or threading.Event()
        self._entries: deque[_Entry[Item]] = deque()
        self._total_size = 0
        self._changed = threading.Condition()

    def put(self, item: Item, size: int = 1, group: object = None) -> None:
        """Wait until an item fits, and add it. Any item fits into an empty queue.

        Args:
            item: Anything but None.
            size: How much of the capacity the item takes.
            group: The queue holds the items of one group at a time. An item of another group
                waits until the queue is empty.
        """

        def fits() -> bool:
            if not self._entries:
                return True
            return self._total_size + size <= self._capacity and self._entries[0].group == group

        with self._changed:
            self._wait(fits)
            self._entries.append(_Entry(item, size, group))
            self._total_size += size
            self._changed.notify_all()

    def wait_until_below(self, total_size: float) -> None:
        """Wait until the sizes of the queued items add up to less than `total_size`."""
        with self._changed:
            self._wait(lambda: self._total_size < total_size)

    def close(self) -> None:
        """Say that one writer has no more items."""
        with self._changed:
            self._open_writers -= 1
            self._changed.notify_all()

    def cancel(self) -> None:
        """Set the event `cancelled`, drop the queued items, and end every wait at once."""
        with self._changed:
            self._cancelled.set()
            self._entries.clear()
            self._total_size = 0
            self._changed.notify_all()

    def peek(self, seconds: float = math.inf) -> Item | None:
        """Wait for the next item, and return it without taking it, so that it still takes room.

        Returns:
            The item, or None if no more items will come or none came within `seconds`.
        """
        with self._changed:
            self._wait(lambda: bool(self._entries) or not self._open_writers, seconds)
            return self._entries[0].item if self._entries else None

    def __iter__(self) -> "BoundedQueue[Item]":
        return self

    def __next__(self) -> Item:
        with self._changed:
            if self.peek() is None:
                raise StopIteration
            entry = self._entries.popleft()
            self._total_size -= entry.size
            self._changed.notify_all()
            return entry.item

    def _wait(self, is_ready: Callable[[], bool], seconds: float = math.inf) -> None:
        """Return once `is_ready`, or after `seconds`. The caller must hold `_changed`."""
        deadline = monotonic() + seconds
        while not self._cancelled.is_set():
            if is_ready() or monotonic() >= deadline:
                return
            self._changed.wait(min(_POLL_SECONDS, deadline - monotonic()))
        raise CancelledError("the scan was cancelled")
