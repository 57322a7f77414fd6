"""Work on the items of a stream side by side, without waiting for the next to give a result."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextvars import copy_context
from functools import partial
from typing import Generic, TypeVar

from exact_grappa.common.threads import in_background

Item = TypeVar("Item")
Output = TypeVar("Output")


class _Feed(Generic[Output]):
    """Results to come, in order: each a call that waits for one, or that computes it."""

    def __init__(self) -> None:
        self.calls: deque[Callable[[], Output]] = deque()
        self.changed = threading.Condition()
        self.ended = False

    def put(self, call: Callable[[], Output]) -> None:
        with self.changed:
            self.calls.append(call)
            self.changed.notify_all()

    def has_room(self, width: int) -> bool:
        """Wait until fewer than `width` results are to come. False if nobody wants them."""
        with self.changed:
            self.changed.wait_for(lambda: len(self.calls) < width or self.ended)
            return not self.ended

    def end(self) -> None:
        with self.changed:
            self.ended = True
            self.changed.notify_all()

    def has_next(self) -> bool:
        with self.changed:
            self.changed.wait_for(lambda: self.calls or self.ended)
            return bool(self.calls)

    def take(self) -> Output:
        result = self.calls[0]()
        with self.changed:
            self.calls.popleft()
            self.changed.notify_all()
        return result


def side_by_side(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    width: Callable[[Item], int],
    is_quick: Callable[[Item], bool] = lambda _: False,
) -> Iterator[Output]:
    """Yield `function` of each item, in order, as soon as it is ready.

    `width` says how many such items may be under way at once, each on one thread. An item of
    width 1 runs alone, in the caller's thread, and may use the whole pool. One that `is_quick` is
    not worth handing to the pool either. A thread of its own reads the `items`; if the caller gives
    up, that ends when they next yield or raise.
    """
    feed: _Feed[Output] = _Feed()

    def read() -> None:
        try:
            for item in items:
                call, most = partial(function, item), width(item)
                feed.put(in_background(call).result if most > 1 and not is_quick(item) else call)
                del item, call  # A volume must not stay in memory while the next one is read.
                if not feed.has_room(most):
                    return
        except BaseException as error:  # The caller's thread raises it, in its turn.
            failure: Future[Output] = Future()
            failure.set_exception(error)
            feed.put(failure.result)
        finally:
            feed.end()

    context = copy_context()
    threading.Thread(target=context.run, args=[read], name="feed", daemon=True).start()
    try:
        while feed.has_next():
            yield feed.take()
    finally:
        feed.end()
