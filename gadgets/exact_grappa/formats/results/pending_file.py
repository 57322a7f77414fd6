"""A file that an export is going to write.

The formats write nothing themselves. They return `PendingFile`s, so that the command `export` can
check the names of all files before it writes the first.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from exact_grappa.formats.results.stacks import Stack


class PendingFile(NamedTuple):
    """One file that is ready to be written.

    Attributes:
        name: The file's path in the output folder.
        stack: The images that the file is made from, and their grid.
        write: Writes the file to the path that it is given.
        listed_as: What the command prints for it, if not its own path: the file that it
            accompanies, or the folder of its series.
    """

    name: str
    stack: Stack
    write: Callable[[Path], None]
    listed_as: str | None = None
