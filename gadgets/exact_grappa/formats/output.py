"""Output files appear whole or not at all, and never in place of an input.

A command checks its outputs before it starts to work. It then writes under a hidden name that ends
in `.partial`, and renames the file when it is complete. So a failure leaves no output, and the
file that `--force` would have replaced is still there.
"""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.scan_file import files_of

_PARTIAL_SUFFIX = ".partial"
"""Ends the name of every unfinished file, and of a folder of unfinished files."""

_KEPT_NAME_LENGTH = 50
"""The characters of an output's name that its unfinished file repeats. Even at four bytes each,
they leave that file's name within the usual limit of 255 bytes."""

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The errors of a full disk, a used-up quota, and a limit on the size of files."""

Inputs = Iterable[Path | None]
"""A command's input files as the user named them. None is an optional one that was not given."""


def check_outputs(paths: Iterable[Path], force: bool, inputs: Inputs = ()) -> None:
    """Refuse output paths if writing one of them would destroy something.

    Args:
        paths: The files that are about to be written.
        force: Whether an existing regular file may be replaced.
        inputs: Files that are never replaced, even through a link. An input that consists of
            several files, such as BART's `.cfl` and `.hdr`, protects them all.

    Raises:
        UsageError: A path is an input, is no regular file, or exists without `force`.
    """
    given_inputs = (path for path in inputs if path is not None)
    protected = {_identity(file) for path in given_inputs for file in files_of(path)}
    for path in paths:
        identity = _identity(path)
        if identity is None:
            continue
        name = quoted(path, 300)
        if identity in protected:
            raise UsageError(f"{name} is an input, and is never replaced; choose another output")
        if not path.is_file():
            raise UsageError(f"{name} is not a regular file; give the name of a file to write")
        if not force:
            raise UsageError(f"{name} exists; add --force to replace it, or choose another output")


def check_output(path: Path, force: bool, inputs: Inputs = ()) -> None:
    """Refuse one output path, as `check_outputs` does."""
    check_outputs([path], force, inputs)


def prepare_folder(folder: Path, option: str) -> None:
    """Make a server's folder, and fail now, not in the first scan, if it cannot take files.

    Args:
        folder: The folder, which may exist already.
        option: The flag that named the folder, such as "--noise-dir", for the error message.
    """
    try:
        _try_creating(folder / _partial_name("probe"))
    except OSError as error:
        if error.errno not in _NO_ROOM:  # A server must come up on a full disk too.
            raise ExactGrappaError(
                f"{option}: cannot write in {quoted(folder, 300)}: {error.strerror}"
            ) from None


@contextmanager
def atomic_output(path: Path, force: bool, inputs: Inputs = ()) -> Iterator[Path]:
    """Give a hidden path to write to, which becomes `path` if the block succeeds.

    The hidden file does not exist yet, but its folder does. A failure removes the file.
    `force` and `inputs` are as for `check_outputs`.
    """
    check_output(path, force, inputs)
    partial = path.with_name(_partial_name(path.name))
    try:
        try:
            _try_creating(partial)
        except OSError as error:
            raise _cannot_write(path, error) from None
        yield partial
        check_output(path, force)  # Another process may have written it in the meantime.
        os.replace(partial, path)
    except OSError as error:
        # Any other error of the block, such as that of a missing input, is not about this output.
        if error.errno in _NO_ROOM or str(error.filename) == str(partial):
            raise _cannot_write(path, error) from error
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Give a hidden folder in `parent` for unfinished files.

    The caller moves out the files that it wants to keep. The folder is then removed, with whatever
    is left in it.
    """
    folder = parent / _partial_name("exact-grappa")
    try:
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            raise _cannot_write(parent, error) from None
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all names and links of a file share, or None if the file cannot be found."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _partial_name(name: str) -> str:
    """Return a hidden name for an unfinished file. A random part keeps its writers apart."""
    return f".{name[:_KEPT_NAME_LENGTH]}.{os.urandom(4).hex()}{_PARTIAL_SUFFIX}"


def _try_creating(path: Path) -> None:
    """Make a new file's folder, and raise OSError if the file cannot be created there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(exist_ok=False)
    path.unlink()


def _cannot_write(path: Path, error: OSError) -> ExactGrappaError:
    cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
    remedy = "; make room, or write elsewhere" if error.errno in _NO_ROOM else ""
    if path.parent.suffix == _PARTIAL_SUFFIX:  # The user knows nothing of a staging folder.
        path = path.parent.parent
    return ExactGrappaError(f"cannot write {quoted(path, 300)}: {cause}{remedy}")
