"""Work on several items of a stream at once, and give the results in the stream's order.

`reconstruct` and `gfactor` use this for the slices of a 2D scan, each of which is too small to keep
all cores busy. Unlike `threads.in_parallel`, it does not need all items in advance. A result is
given as soon as it is ready, even if the scanner has not yet sent the next item.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import TypeVar

from exact_grappa.common.bounded_queue import BoundedQueue
from exact_grappa.common.errors import CancelledError
from exact_grappa.common.threads import in_background

Item = TypeVar("Item")
Output = TypeVar("Output")


def side_by_side(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    width: Callable[[Item], int],
    is_quick: Callable[[Item], bool] = lambda _: False,
) -> Iterator[Output]:
    """Yield `function` of each item, in order, as soon as it is ready.

    A failure of `function` or of `items` is raised in its turn, after all earlier results.

    Args:
        function: Computes one item's result.
        items: The stream, which a thread of its own reads. If the caller gives up, that thread
            ends when the stream next yields or raises.
        width: Says how many items like this one may be under way at once, each on one thread of
            the pool. An item of width 1 runs in the caller's thread, and may use the whole pool.
        is_quick: Says whether an item takes less time than handing it to the pool would. Such an
            item runs in the caller's thread too.
    """
    # Each call either computes a result, or waits for the pool to compute it.
    calls: BoundedQueue[Callable[[], Output]] = BoundedQueue()

    def read_items() -> None:
        try:
            for item in items:
                most_under_way = width(item)
                call: Callable[[], Output] = partial(function, item)
                if most_under_way > 1 and not is_quick(item):
                    call = in_background(call).result
                calls.put(call)
                del item, call  # A volume must not stay in memory while the next one is read.
                calls.wait_until_below(most_under_way)
        except BaseException as error:
            failure: Future[Output] = Future()
            failure.set_exception(error)
            with suppress(CancelledError):  # The caller has given up.
                calls.put(failure.result)
        finally:
            calls.close()

    # The copied context carries the caller's `threads.working` settings into the new thread.
    context = copy_context()
    threading.Thread(target=context.run, args=[read_items], name="feed", daemon=True).start()
    try:
        while calls.peek() is not None:
            yield _next_result(calls)
    finally:
        calls.cancel()


def _next_result(calls: BoundedQueue[Callable[[], Output]]) -> Output:
    """Make the oldest call. It leaves the queue only afterwards, so it counts as under way."""
    call = calls.peek()
    assert call is not None
    result = call()
    del call  # Let go of the item before its room is given to the next one.
    next(calls)
    return result
