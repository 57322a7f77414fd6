"""Output files appear whole or not at all, and never in place of an input."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.scan_file import files_of

_PARTIAL = ".partial"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

Inputs = Iterable[Path | None]
"""As the user named them. None is an optional one that was not given."""


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what a file's names and links all share, or None if it cannot be found."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def check_outputs(paths: Iterable[Path], force: bool, inputs: Inputs = ()) -> None:
    """Refuse output paths if one would destroy something."""
    protected = {_identity(file) for named in filter(None, inputs) for file in files_of(named)}
    for path in paths:
        if (identity := _identity(path)) is None:
            continue
        name = quoted(path, 300)
        if identity in protected:
            raise UsageError(f"{name} is an input, and is never replaced; choose another output")
        if not path.is_file():
            raise UsageError(f"{name} is not a regular file; give the name of a file to write")
        if not force:
            raise UsageError(f"{name} exists; add --force to replace it, or choose another output")


def check_output(path: Path, force: bool, inputs: Inputs = ()) -> None:
    """Refuse an output path that would destroy something."""
    check_outputs([path], force, inputs)


def _partial_name(name: str) -> str:
    return f".{name[:50]}.{os.urandom(4).hex()}{_PARTIAL}"


def _cannot_write(path: Path, error: OSError) -> ExactGrappaError:
    cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
    remedy = "; make room, or write elsewhere" if error.errno in _NO_ROOM else ""
    if path.parent.suffix == _PARTIAL:  # The user knows nothing of a staging folder.
        path = path.parent.parent
    return ExactGrappaError(f"cannot write {quoted(path, 300)}: {cause}{remedy}")


def prepare_folder(folder: Path, option: str) -> None:
    """Fail at the start, and not in the first scan, if an option's folder cannot take files."""
    probe = folder / _partial_name("probe")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        if error.errno not in _NO_ROOM:  # A server must come up on a full disk too.
            raise ExactGrappaError(
                f"{option}: cannot write in {quoted(folder, 300)}: {error.strerror}"
            ) from None


@contextmanager
def atomic_output(path: Path, force: bool, inputs: Inputs = ()) -> Iterator[Path]:
    """Give a path to write to, which does not exist yet. On success it becomes `path`."""
    check_output(path, force, inputs)
    partial = path.with_name(_partial_name(path.name))
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.touch(exist_ok=False)
            partial.unlink()
        except OSError as error:
            raise _cannot_write(path, error) from None
        yield partial
        check_output(path, force)  # Someone else may have been quicker.
        os.replace(partial, path)
    except OSError as error:
        if error.errno in _NO_ROOM or str(error.filename) == str(partial):
            raise _cannot_write(path, error) from error
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Give a hidden folder in `parent` for unfinished files, and remove it with what is left."""
    folder = parent / _partial_name("exact-grappa")
    try:
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            raise _cannot_write(parent, error) from None
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
