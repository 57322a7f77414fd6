"""Items of a stream, side by side."""

import threading
import weakref

import pytest

from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.threads import available_cores

PATIENCE = 60


@pytest.mark.parametrize("width", [1, 4])
def test_a_result_does_not_wait_for_the_next_item(width):
    answered = threading.Event()

    def items():
        yield 1
        assert answered.wait(PATIENCE)
        yield 2

    results = side_by_side(str, items(), lambda _: width)
    assert next(results) == "1"
    answered.set()
    assert list(results) == ["2"]


@pytest.mark.skipif(available_cores() < 2, reason="it needs two cores")
def test_items_overlap_and_keep_their_order():
    second_done = threading.Event()

    def work(item):
        assert second_done.wait(PATIENCE) if item == 0 else second_done.set() is None
        return item

    assert list(side_by_side(work, range(6), lambda _: 4)) == list(range(6))


@pytest.mark.parametrize("width", [1, 3])
def test_no_more_are_read_than_may_be_under_way(width):
    read = []
    items = (read.append(item) or item for item in range(20))
    ahead = list(side_by_side(lambda item: len(read) - item, items, lambda _: width))
    assert max(ahead) <= width


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("failing", ["function", "items"])
def test_a_failure_comes_in_its_turn(width, failing):
    items = (1 // n if failing == "items" else n for n in (1, 1, 0, 1))
    results = side_by_side(lambda n: 1 // n, items, lambda _: width)
    assert [next(results), next(results)] == [1, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_quick_items_run_in_the_callers_thread_and_keep_their_order():
    def work(item):
        return item, threading.current_thread() is threading.main_thread()

    results = list(side_by_side(work, range(6), lambda _: 4, is_quick=lambda item: item % 2 == 0))
    assert results == [(item, item % 2 == 0) for item in range(6)]


@pytest.mark.parametrize("width", [1, 4])
def test_an_item_is_let_go_once_its_result_is_given(width):
    class Volume:
        pass

    freed, may_end = threading.Event(), threading.Event()

    def volume():
        weakref.finalize(made := Volume(), freed.set)
        return made

    def items():
        yield volume()
        assert may_end.wait(PATIENCE)

    results = side_by_side(lambda _: "image", items(), lambda _: width)
    assert next(results) == "image" and freed.wait(PATIENCE)
    may_end.set()
    assert list(results) == []


def test_reading_ends_when_the_caller_gives_up():
    readers = set()

    def items():
        while True:
            readers.add(threading.current_thread())
            yield 1

    results = side_by_side(str, items(), lambda _: 1)
    next(results)
    results.close()
    (reader,) = readers
    reader.join(PATIENCE)
    assert not reader.is_alive()
