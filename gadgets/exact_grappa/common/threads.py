"""The one pool of threads, on which every computation of this process runs.

A large computation is split into slabs, which are runs of neighbouring planes, and `in_parallel`
hands them to the pool. BLAS is held to one thread meanwhile. A host says once, with `working`, how
many threads a scan may use, who is told of its progress, and what cancels it. The mathematics below
then needs no such arguments.

The pool's own threads hand no work to the pool, and do the work themselves. If they waited for the
pool, they could all wait for each other.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

from exact_grappa.common.errors import CancelledError
from exact_grappa.common.serial_blas import SERIAL_BLAS

Item = TypeVar("Item")
Output = TypeVar("Output")
Progress = Callable[[str, int, int], None]
"""A function that is told a task's label, the steps done, and the steps in all."""

WORKER_PREFIX = "exact-grappa-worker"
"""Starts the name of the pool's threads."""
SLAB_BYTES = 2**22
"""The usual size of a slab's arrays. Smaller slabs need less memory and stay nearer to the cache,
but each costs the same time in Python."""
_SMALL_VOLUME_BYTES = 24 * 2**20
"""Separates volumes that run side by side, one to a thread, from those that run alone on the whole
pool. A slice has too few slabs to keep the pool busy, and several 3D volumes would fill memory."""
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])
"""Where cgroup v2 and cgroup v1 state a container's quota of CPU time, and its period."""


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the cores that a container may use, which may be a fraction; infinity if unlimited."""
    for names in _QUOTA_FILES:
        try:
            text = " ".join((cgroup / name).read_text() for name in names)
            quota, period = map(int, text.split())
        except (OSError, ValueError):  # The files are absent, or the quota is "max".
            continue
        if quota > 0:
            return quota / period
    return math.inf


@cache
def available_cores() -> int:
    """Return the cores that this process may keep busy, within its affinity and its quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@dataclass(frozen=True)
class _Policy:
    """The arguments of the enclosing calls of `working`."""

    threads: int | None = None
    progress: Progress | None = None
    cancelled: threading.Event | None = None


_DEFAULT_POLICY = _Policy()
_policy: ContextVar[_Policy] = ContextVar("policy", default=_DEFAULT_POLICY)


@contextmanager
def working(
    threads: int | None = None,
    progress: Progress | None = None,
    cancelled: threading.Event | None = None,
) -> Iterator[None]:
    """Set how the enclosed computation runs. What is left unset is inherited from an outer call.

    Args:
        threads: The most threads to use. Without any limit, all available cores are used.
        progress: Is told of each item that `in_parallel` finishes.
        cancelled: Once this event is set, `in_parallel` raises `CancelledError`.
    """
    outer = _policy.get()
    token = _policy.set(
        _Policy(threads or outer.threads, progress or outer.progress, cancelled or outer.cancelled)
    )
    try:
        with SERIAL_BLAS:
            yield
    finally:
        _policy.reset(token)


def thread_count() -> int:
    """Return the threads that the current computation may use."""
    limit = _policy.get().threads
    return min(limit, available_cores()) if limit else available_cores()


def width_for(nbytes: int) -> int:
    """Return how many volumes to work on at once. Large ones go alone.

    Args:
        nbytes: The size of one volume's filled k-space, with all its coils.
    """
    if nbytes > _SMALL_VOLUME_BYTES or thread_count() == 1:
        return 1
    return _most_under_way()


def in_parallel(
    label: str, function: Callable[[Item], Output], items: Sequence[Item]
) -> Iterator[Output]:
    """Yield `function` of each item, in order, computing several at once on the pool.

    Only a few items are handed to the pool at a time. So scans that run at once share it fairly,
    and results do not pile up in memory.

    Args:
        label: Names the task on a progress bar.
        function: Computes one item's result.
        items: The parts of the work, such as those that `slabs` returns.
    """
    policy = _policy.get()
    uses_pool = _may_use_pool() and len(items) > 1
    most_under_way = _most_under_way()
    under_way: deque[Future[Output]] = deque()
    with SERIAL_BLAS:
        try:
            for index, item in enumerate(items):
                if policy.cancelled and policy.cancelled.is_set():
                    raise CancelledError("the scan was cancelled")
                if uses_pool:
                    for upcoming in items[index + len(under_way) : index + most_under_way]:
                        under_way.append(_pool().submit(function, upcoming))
                    yield under_way.popleft().result()
                else:
                    yield function(item)
                if policy.progress:
                    policy.progress(label, index + 1, len(items))
        finally:
            # What has begun cannot be cancelled, and must not outlive this call.
            wait([future for future in under_way if not future.cancel()])


def for_each(label: str, function: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Run `function` on each item for its effect, in the manner of `in_parallel`."""
    for result in in_parallel(label, function, items):
        del result  # It must not stay in memory while the next item runs.


def in_background(function: Callable[[], Output]) -> Future[Output]:
    """Start `function` on the pool, or run it now if this thread may not use the pool."""
    if _may_use_pool():
        return _pool().submit(function)
    future: Future[Output] = Future()
    future.set_result(function())
    return future


def slabs(count: int, bytes_each: int, budget: int | None = None) -> list[slice]:
    """Split planes, or any other items, into consecutive runs of nearly equal length.

    Args:
        count: The number of planes.
        bytes_each: The memory that the work on one plane takes.
        budget: The most bytes for a slab, `SLAB_BYTES` by default. A slab has at least one plane.
    """
    most_planes = max(1, (budget or SLAB_BYTES) // max(1, bytes_each))
    slab_count = max(1, math.ceil(count / most_planes))
    length = max(1, math.ceil(count / slab_count))
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def _may_use_pool() -> bool:
    return thread_count() > 1 and not threading.current_thread().name.startswith(WORKER_PREFIX)


def _most_under_way() -> int:
    """Return how many tasks one computation may have in the pool.

    If it may use every core, a second task for each thread keeps them all busy. Otherwise the
    number of tasks is what holds it to its share of the pool.
    """
    threads = thread_count()
    return 2 * threads if threads == available_cores() else threads


@cache
def _pool() -> ThreadPoolExecutor:
    cores = available_cores()
    pool = ThreadPoolExecutor(cores, thread_name_prefix=WORKER_PREFIX)
    for _ in range(cores):  # Products that run at the same time get a buffer each.
        pool.submit(_touch_blas_buffer)
    return pool


def _touch_blas_buffer() -> None:
    """Compute one matrix product that is large enough to use much of a work buffer of OpenBLAS.

    OpenBLAS prefetches past what it has packed into that buffer. While those pages have never been
    touched, a product takes up to three times as long.
    """
    import numpy as np  # The help pages import this module, and do not wait for NumPy.

    np.ones((128, 256)) @ np.ones((256, 1024))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # Threads do not survive a fork.
