"""Run the jobs of a batch in processes on this machine, for `replay --jobs`.

The standard library's pools fail every job when one process dies, and cannot say whose job it was.
Here a scan that runs out of memory fails alone, and the others go on.
"""

import multiprocessing
import signal
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait

from exact_grappa.common.settings import MAX_THREADS, parse_settings
from exact_grappa.common.threads import available_cores
from exact_grappa.hosts.batch.jobs import Job, Outcome, run_job
from exact_grappa.hosts.chain import Chain


def _work(connection: Connection) -> None:
    """Run in the worker process: take jobs and return outcomes, until the parent has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C too, and ends us.
    with suppress(EOFError, OSError):
        while True:
            connection.send(run_job(connection.recv()))


class _Worker:
    """A process that takes one job at a time."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # Forking is unsafe beside threads.
        self.connection, far_end = context.Pipe()
        self._process = context.Process(target=_work, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()

    def give(self, job: Job) -> None:
        with suppress(OSError):  # If the process has died, `outcome` says so.
            self.connection.send(job)

    def outcome(self) -> Outcome | None:
        """Wait for the job to end. Return None if the process died."""
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            return None

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self._process.kill()
        self._process.join()
        self.connection.close()
        status = self._process.exitcode or 0
        # A negative status is the number of the signal that ended the process.
        return f"signal {-status}" if status < 0 else f"status {status}"


def sharing_cores(chain: Chain, processes: int) -> Chain:
    """Give each process its share of the cores, unless the chain sets `threads` itself."""
    if parse_settings(chain.properties()).threads:
        return chain
    share = max(1, available_cores() // processes)
    return chain.with_settings({"threads": min(share, MAX_THREADS)})


def run_locally(count: int, jobs: Sequence[Job]) -> Generator[tuple[int, Outcome], None, None]:
    """Run `count` jobs at a time. A process that dies fails its own job, and is replaced.

    Yields:
        The index of each job in `jobs`, with its outcome, in the order in which the jobs end.
    """
    count = min(count, len(jobs))
    waiting = deque(enumerate(jobs))
    idle: list[_Worker] = []
    busy: dict[_Worker, int] = {}  # The index of each worker's job.
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else _Worker()
                index, job = waiting.popleft()
                busy[worker] = index
                worker.give(replace(job, chain=sharing_cores(job.chain, count)))
            ready = wait([worker.connection for worker in busy])
            worker = next(worker for worker in busy if worker.connection in ready)
            outcome = worker.outcome()
            if outcome is None:
                ending = worker.stop()
                outcome = Outcome(
                    error=f"its worker died ({ending}); if memory ran out, use fewer --jobs"
                )
            else:
                idle.append(worker)
            yield busy.pop(worker), outcome
    finally:
        for worker in [*idle, *busy]:
            worker.stop()
