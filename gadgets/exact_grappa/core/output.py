"""Output files appear whole or not at all, and never in place of an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import ExactGrappaError, UsageError, quoted


def check_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output path that would destroy something."""
    name = quoted(path, 300)
    if not path.exists():
        return
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise UsageError(f"{name} is an input, and is never replaced; choose another output")
    if not path.is_file():
        raise UsageError(f"{name} is not a regular file; give the name of a file to write")
    if not force:
        raise UsageError(f"{name} exists; add --force to replace it, or choose another output")


@contextmanager
def atomic_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Give a path to write to, which does not exist yet. On success it becomes `path`."""
    check_output(path, force, inputs)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch(exist_ok=False)
        partial.unlink()
    except OSError as error:
        raise ExactGrappaError(f"cannot write {quoted(path, 300)}: {error.strerror}") from None
    try:
        yield partial
        check_output(path, force)  # Someone else may have been quicker.
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
