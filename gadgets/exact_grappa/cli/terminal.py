"""Progress bars, notes and warnings on standard error.

The layers below the command line do not print. A command hands them the callbacks of this module.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

from exact_grappa.common.diagnostics import Diagnostic


def report(diagnostic: Diagnostic) -> None:
    """Print a note, a warning or an error, after a word that says which it is."""
    if diagnostic.level >= logging.ERROR:
        prefix = "error"
    elif diagnostic.is_warning:
        prefix = "warning"
    else:
        prefix = "note"
    print(f"{prefix}: {diagnostic}", file=sys.stderr)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None] | None]:
    """Show progress bars while the enclosed work runs, and erase them afterwards.

    Yields:
        A callback that takes a label, the steps done and the steps in all. Each label gets a bar of
        its own, and any thread may call. If standard error is not a terminal, None is yielded.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    tasks: dict[str, progress.TaskID] = {}
    lock = Lock()
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bars:

        def update(label: str, done: int, total: int) -> None:
            with lock:
                if label not in tasks:
                    tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)

        yield update
