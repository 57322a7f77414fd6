"""The queue between threads."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from exact_grappa.common.bounded_queue import BoundedQueue
from exact_grappa.common.errors import CancelledError

PATIENCE = 60


@pytest.fixture
def start():
    """Give a function that calls another in a second thread, and returns a future."""
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


def is_waiting(future):
    return not wait([future], 0.05).done


def test_a_writer_waits_until_its_item_fits(start):
    queue = BoundedQueue(10)
    queue.put("a", 4)
    queue.put("b", 6)
    writer = start(queue.put, "c", 5)
    assert is_waiting(writer) and next(queue) == "a"
    assert is_waiting(writer) and next(queue) == "b"
    assert next(queue) == "c"


def test_an_item_larger_than_the_capacity_passes_alone(start):
    queue = BoundedQueue(10)
    queue.put("large", 99)
    assert is_waiting(start(queue.put, "small", 1))
    assert [next(queue), next(queue)] == ["large", "small"]


def test_groups_do_not_mix(start):
    queue = BoundedQueue()
    queue.put("a", group=0)
    queue.put("b", group=0)
    writer = start(queue.put, "c", group=1)
    assert next(queue) == "a" and is_waiting(writer)
    assert [next(queue), next(queue)] == ["b", "c"]


def test_it_ends_when_every_writer_has_closed_it(start):
    queue = BoundedQueue(writers=2)
    reader = start(list, queue)
    for item in "ab":
        assert is_waiting(reader)
        queue.put(item)
        queue.close()
    assert reader.result(PATIENCE) == ["a", "b"] and queue.peek() is None


def test_an_item_that_is_only_looked_at_keeps_its_room(start):
    queue = BoundedQueue()
    assert queue.peek(0.01) is None
    queue.put("a", 3)
    writer = start(queue.wait_until_below, 3)
    assert queue.peek() == "a" and is_waiting(writer)
    assert next(queue) == "a" and writer.result(PATIENCE) is None


@pytest.mark.parametrize("by_event", [True, False])
@pytest.mark.parametrize("waiter", ["reader", "writer", "writer with its own bound"])
def test_cancelling_ends_every_wait(start, waiter, by_event):
    cancelled = threading.Event()
    queue = BoundedQueue(1, cancelled=cancelled)
    if waiter == "reader":
        waiting = start(next, queue)
    else:
        queue.put("a")
        waiting = start(queue.put, "b") if waiter == "writer" else start(queue.wait_until_below, 1)
    assert is_waiting(waiting)
    (cancelled.set if by_event else queue.cancel)()
    assert isinstance(waiting.exception(PATIENCE), CancelledError) and cancelled.is_set()


@pytest.mark.parametrize("remove", [next, BoundedQueue.cancel])
def test_an_item_that_has_left_is_not_kept_alive(remove):
    queue = BoundedQueue()
    queue.put(set())
    item = weakref.ref(queue.peek())
    remove(queue)
    assert item() is None
