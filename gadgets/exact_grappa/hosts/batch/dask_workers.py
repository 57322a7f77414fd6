"""Run the jobs of a batch on a Dask cluster, for `replay --scheduler`.

Only paths and outcomes travel, so every worker must see this machine's files under the same paths.
Dask is an optional extra, and is imported only when a scheduler is named.
"""

import logging
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from exact_grappa.common.diagnostics import Report, note
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe, quoted
from exact_grappa.hosts.batch.jobs import Job, Outcome, run_job

_CONNECT_SECONDS = 10
"""How long a scheduler may take to answer, before its address is reported as wrong."""


def _connect(address: str) -> Any:
    """Return a `distributed.Client` for a scheduler's address."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: pip install 'exact-grappa[cluster]'") from None
    # A lost scheduler is reported with the failures. The client's own thread would add tracebacks.
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logger = logging.getLogger(name)
        logger.handlers = [logging.NullHandler()]
        logger.propagate = False
    advice = "give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own.
        raise UsageError(f"--scheduler is empty; {advice}")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError):
        raise UsageError(f"--scheduler cannot be {quoted(address)}; {advice}") from None
    except OSError:
        raise ExactGrappaError(f"no scheduler answers at {quoted(address)}; {advice}") from None


def _outcome(future: Any) -> Outcome:
    """Return the outcome of a finished Dask future. A failure of the cluster becomes one too."""
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Outcome(error="every worker that tried it died; they may need more memory")
    except (CancelledError, OSError):
        return Outcome(error="the scheduler dropped it, or was lost; run again with --resume")
    except Exception as error:
        return Outcome(
            error=f"{describe(error)}; check that the scheduler and the workers have this version "
            "of exact-grappa"
        )


def run_on_cluster(
    address: str, report: Report, jobs: Sequence[Job]
) -> Generator[tuple[int, Outcome], None, None]:
    """Hand every job to a scheduler, which gives a dead worker's jobs to the others.

    Args:
        address: The scheduler's address, such as tcp://127.0.0.1:8786.
        report: Is told if the cluster has no workers yet.
        jobs: One job for each scan.

    Yields:
        The index of each job in `jobs`, with its outcome, in the order in which the jobs end.
    """
    with _connect(address) as client:  # Leaving cancels the jobs that have not begun.
        from distributed import as_completed

        if not client.nthreads():
            report(note("no-workers", "the cluster has no workers yet; waiting for them"))
        futures = client.map(run_job, jobs, pure=False)
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in as_completed(futures, loop=client.loop):
            yield indices[future.key], _outcome(future)
            future.release()  # Or the loss of its worker would have it run again.
