"""The store computes each value once, keeps to its budget, and outlives no owner."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from exact_grappa.common.store import Store


class Thing:
    pass


def test_a_value_belongs_to_its_owner_and_its_key():
    store, first, second = Store(100), Thing(), Thing()
    assert store.get(first, "a", lambda: 1) == 1
    assert store.get(first, "a", lambda: 2) == 1
    assert store.get(first, "b", lambda: 3) == 3
    assert store.get(second, "a", lambda: 4) == 4


def test_a_value_goes_with_its_owner():
    store, owner = Store(100), Thing()
    value = weakref.ref(store.get(owner, "a", Thing))
    assert value() is not None
    del owner
    assert value() is None


def test_the_least_recently_used_value_makes_room():
    store, owner = Store(100), Thing()
    for key in "abac":
        store.get(owner, key, Thing, lambda _: 40)
    assert [store.has(owner, key) for key in "abc"] == [True, False, True]


def test_a_value_larger_than_the_budget_is_returned_but_not_kept():
    store, owner = Store(100), Thing()
    assert store.get(owner, "a", lambda: 7, lambda _: 101) == 7
    assert not store.has(owner, "a")


def test_keys_that_never_recur_do_not_pile_up():
    store, owner = Store(100), Thing()
    for key in range(100):
        store.get(owner, key, Thing)
    assert [key for key in range(100) if store.has(owner, key)] == list(range(84, 100))


def test_a_failure_is_not_kept():
    store, owner = Store(100), Thing()
    with pytest.raises(ZeroDivisionError):
        store.get(owner, "a", lambda: 1 / 0)
    assert store.get(owner, "a", lambda: 5) == 5


def test_threads_that_ask_together_get_one_value():
    store, owner, together = Store(100), Thing(), threading.Barrier(8)

    def ask(_):
        together.wait()
        return store.get(owner, "a", Thing)

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(ask, range(8)))) == 1
