"""Hold BLAS to one thread while this package computes.

The package spreads its work over a pool of its own (`common/threads.py`). If each of those threads
also started BLAS's threads, there would be more threads than cores. The limit applies to the whole
process, so the caller's own setting is restored as soon as no computation is running.
"""

import threading
from contextlib import ExitStack

from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """A context manager that any number of threads may be inside at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()
        self._controller: ThreadpoolController | None = None
        """Made on first use, since it knows only the libraries that are loaded by then."""

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                if self._controller is None:
                    self._controller = ThreadpoolController()
                self._restore.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


SERIAL_BLAS = _SerialBlas()
"""Within `with SERIAL_BLAS:`, BLAS uses one thread."""
