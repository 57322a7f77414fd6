"""Threads. Work is split into slabs on one shared pool, with BLAS held to one thread each."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from exact_grappa.common.errors import CancelledError

Item = TypeVar("Item")
Output = TypeVar("Output")
Progress = Callable[[str, int, int], None]
"""Called with a task's label, the steps done and the steps in all."""

SLAB_BYTES = 2**22
_SMALL_VOLUME_BYTES = 24 * 2**20


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the cores that a container may use, under cgroup v2 or v1; infinity if unlimited."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            text = " ".join((cgroup / name).read_text() for name in names)
            quota, period = map(int, text.split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return quota / period
    return math.inf


@cache
def available_cores() -> int:
    """Return the cores that this process may keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@dataclass(frozen=True)
class _Policy:
    threads: int | None = None
    progress: Progress | None = None
    cancelled: threading.Event | None = None


_policy: ContextVar[_Policy | None] = ContextVar("policy", default=None)


def _touch_blas_buffer() -> None:
    """OpenBLAS prefetches past what it has packed. On untouched pages that costs up to 3 times."""
    import numpy as np  # The help pages import this module, and do not wait for NumPy.

    np.ones((128, 256)) @ np.ones((256, 1024))


@cache
def _pool() -> ThreadPoolExecutor:
    pool = ThreadPoolExecutor(cores := available_cores(), "exact-grappa-worker")
    for _ in range(cores):  # Products that run at the same time get a buffer each.
        pool.submit(_touch_blas_buffer)
    return pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # Threads do not survive a fork.


class _SerialBlas:
    """Holds BLAS to one thread while anyone computes, then restores the caller's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._restore.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


_serial_blas = _SerialBlas()


@contextmanager
def working(
    threads: int | None = None,
    progress: Progress | None = None,
    cancelled: threading.Event | None = None,
) -> Iterator[None]:
    """Set how the enclosed computation runs. What is left unset is inherited."""
    outer = _policy.get() or _Policy()
    token = _policy.set(
        _Policy(threads or outer.threads, progress or outer.progress, cancelled or outer.cancelled)
    )
    try:
        with _serial_blas:
            yield
    finally:
        _policy.reset(token)


def thread_count() -> int:
    """Return the threads that the current computation may use."""
    return min((_policy.get() or _Policy()).threads or available_cores(), available_cores())


def width_for(nbytes: int) -> int:
    """Return how many volumes of that size, filled, to work on at once. Large ones go alone."""
    threads = thread_count()
    if nbytes > _SMALL_VOLUME_BYTES or threads == 1:
        return 1
    return 2 * threads if threads == available_cores() else threads


def in_parallel(
    label: str, function: Callable[[Item], Output], items: Sequence[Item]
) -> Iterator[Output]:
    """Yield `function` of each item, in order. Few are queued at once, so scans share the pool."""
    policy = _policy.get() or _Policy()
    threads = thread_count()
    # A worker that waited for the pool could wait for itself.
    nested = threading.current_thread().name.startswith("exact-grappa-worker")
    inline = nested or threads == 1 or len(items) == 1
    ahead = 2 * threads if threads == available_cores() else threads
    running: deque[Future[Output]] = deque()
    with _serial_blas:
        try:
            for done, item in enumerate(items):
                if policy.cancelled and policy.cancelled.is_set():
                    raise CancelledError("the scan was cancelled")
                if not inline:
                    for upcoming in items[done + len(running) : done + ahead]:
                        running.append(_pool().submit(function, upcoming))
                yield function(item) if inline else running.popleft().result()
                if policy.progress:
                    policy.progress(label, done + 1, len(items))
        finally:
            wait([future for future in running if not future.cancel()])


def in_background(function: Callable[[], Output]) -> Future[Output]:
    """Start `function` on the pool, or run it now if only one thread is allowed."""
    if thread_count() > 1:
        return _pool().submit(function)
    future: Future[Output] = Future()
    future.set_result(function())
    return future


def for_each(label: str, function: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Run `function` on each item, for its effect."""
    deque(in_parallel(label, function, items), maxlen=0)


def slabs(count: int, bytes_each: int, budget: int | None = None) -> list[slice]:
    """Split `count` planes into equal runs of about `budget` bytes."""
    runs = math.ceil(count / max(1, (budget or SLAB_BYTES) // max(1, bytes_each)))
    step = math.ceil(count / max(1, runs)) or 1
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
