import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from exact_grappa.common.errors import CancelledError
from exact_grappa.common.threads import cpu_quota, in_background, in_parallel, working


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ({}, math.inf),
    ],
)
def test_container_quota(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


def test_one_thread_stays_in_the_caller():
    with working(threads=1):
        used = set(in_parallel("", lambda _: threading.get_ident(), range(8)))
    assert used == {threading.get_ident()}


def test_results_keep_their_order_and_progress_reaches_the_end():
    steps = []
    with working(progress=lambda *step: steps.append(step)):
        assert list(in_parallel("squares", lambda n: n * n, range(20))) == [
            n * n for n in range(20)
        ]
    assert steps[-1] == ("squares", 20, 20)


def test_cancelling_stops_the_work():
    cancelled, done = threading.Event(), []
    with working(cancelled=cancelled), pytest.raises(CancelledError):
        for _ in in_parallel("", done.append, range(1000)):
            cancelled.set()
    assert len(done) < 600


def test_the_callers_blas_threads_are_restored():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        with working():
            assert counts() == {1}
        assert counts() == {2}


def test_a_thread_named_as_a_worker_hands_no_work_to_the_pool():
    def threads_used():
        used = set(in_parallel("", lambda _: threading.get_ident(), range(8)))
        return {*used, in_background(threading.get_ident).result()} - {threading.get_ident()}

    with ThreadPoolExecutor(1, "exact-grappa-worker-ahead") as pool:
        assert pool.submit(threads_used).result() == set()
