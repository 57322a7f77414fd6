"""Progress and notes on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

from exact_grappa.common.diagnostics import Diagnostic


def report(diagnostic: Diagnostic) -> None:
    """Print a note or a warning."""
    level = diagnostic.level
    prefix = (
        "error" if level >= logging.ERROR else "warning" if level >= logging.WARNING else "note"
    )
    print(f"{prefix}: {diagnostic}", file=sys.stderr)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None] | None]:
    """Give a callback that shows a bar for each label, or None if this is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = label, progress.BarColumn(), progress.TaskProgressColumn()
    tasks: dict[str, progress.TaskID] = {}
    lock = Lock()
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bars:

        def update(name: str, done: int, total: int) -> None:
            with lock:
                if name not in tasks:
                    tasks[name] = bars.add_task(name)
            bars.update(tasks[name], completed=done, total=total)

        yield update
