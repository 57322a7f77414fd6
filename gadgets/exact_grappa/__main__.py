"""The entry point of the command `exact-grappa`, and of `python -m exact_grappa`.

It prepares the environment of the process, and hands over to `cli/main.py`. A program that only
imports the package never runs this module, so its environment stays as it is.
"""

import gc
import os

from exact_grappa.common.memory import share_one_pool

_OPENBLAS_THREAD_TIMEOUT = "16"
"""An idle OpenBLAS thread spins for 2 to this power clock cycles before it sleeps. OpenBLAS starts
a thread for each core as it loads, and with its own long timeout they compete with the imports."""


def run() -> None:
    """Run the command line, and exit."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _OPENBLAS_THREAD_TIMEOUT)
    share_one_pool()
    # OpenBLAS reads the variable as it loads, so NumPy must not be imported before it is set.
    from exact_grappa.cli.main import main

    try:
        main()
    finally:
        # The process is about to end. Without this, Python would first search all loaded modules
        # for garbage, which takes 0.15 s.
        gc.freeze()


if __name__ == "__main__":
    run()
