"""Arrays in NumPy, MATLAB and plain HDF5 files. Sizes are checked first; nothing is unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, check_limit
from exact_grappa.formats.raw.arrays.array_scan import (
    AXES,
    MOST_INFLATION,
    Index,
    StoredArray,
    is_complex,
)
from exact_grappa.formats.raw.arrays.fastmri import is_fastmri
from exact_grappa.formats.raw.foreign import members_of, refuse_foreign
from exact_grappa.formats.raw.ismrmrd.scan_groups import find_scan

_HEADER_BYTES = 4096
_MOST_NAMED = 12
_MATLAB_NUMBERS = ("double", "single", "int16", "int32")


@dataclass(frozen=True)
class Variable:
    """An array that is not read yet."""

    shape: tuple[int, ...]
    may_be_complex: bool
    read: Callable[[Index], NDArray[Any]]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser makes of a damaged file into an error that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ExactGrappaError, MemoryError):
        raise
    except Exception as error:
        raise ExactGrappaError(
            f"{quoted(path, 300)} is cut short or damaged: {quoted(error, 200)}"
        ) from error


def _whole(
    shape: tuple[int, ...], stored: int, load: Callable[[], NDArray[Any]]
) -> Callable[[Index], NDArray[Any]]:
    """Return the reader of an array that can only be loaded whole, from `stored` bytes."""

    @cache
    def loaded() -> NDArray[Any]:
        check_limit("the size of the array in bytes", 8 * math.prod(shape), DEFAULT_BUFFER_BYTES)
        if math.prod(shape) > MOST_INFLATION * stored:
            raise ValueError(f"too short for the shape {shape}")
        return load()

    return lambda at: loaded()[at]


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    formats, start = np.lib.format, io.BytesIO(stream.read(_HEADER_BYTES))
    first = formats.read_magic(start) == (1, 0)
    read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read(start)
    return shape, is_complex(dtype)


def _npy(path: Path) -> dict[str, Variable]:
    def read(at: Index) -> NDArray[Any]:
        return np.load(path, "r", allow_pickle=False)[at]

    with path.open("rb") as stream:
        return {path.stem: Variable(*_npy_header(stream), read)}


def _npz(path: Path) -> dict[str, Variable]:
    def load(name: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    found = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            usual = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if usual and entry.filename.endswith(".npy"):
                with archive.open(entry) as member:
                    shape, complex_ = _npy_header(member)
                read = _whole(shape, path.stat().st_size, partial(load, entry.filename))
                found[entry.filename.removesuffix(".npy")] = Variable(shape, complex_, read)
    return found


def _matlab(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> NDArray[Any]:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    size = path.stat().st_size
    return {
        name: Variable(shape, kind in _MATLAB_NUMBERS, _whole(shape, size, partial(load, name)))
        for name, shape, kind in whosmat(str(path), appendmat=False)
    }


def _hdf5(path: Path, is_matlab: bool) -> dict[str, Variable] | None:
    def read(name: str, at: Index) -> NDArray[Any]:
        with h5py.File(path, "r", locking=False) as file:
            stored = file[name]
            if stored.nbytes > MOST_INFLATION * stored.id.get_storage_size():
                raise ValueError("it lists more samples than it stores")
            return np.asarray(stored[at[::-1]]).T if is_matlab else np.asarray(stored[at])

    with h5py.File(path, "r", locking=False) as file:
        if is_fastmri(file) or find_scan(file)[0]:
            return None
        members = members_of(file)
        if not is_matlab:
            refuse_foreign(quoted(path, 300), "", b"", members)
        step = -1 if is_matlab else 1  # MATLAB stores its axes in reverse.
        return {
            name: Variable(stored.shape[::step], is_complex(stored.dtype), partial(read, name))
            for name in members
            if isinstance(stored := file.get(name), h5py.Dataset) and stored.shape
        }


def variables_in(path: Path) -> dict[str, Variable] | None:
    """Return the arrays of a file, or None if it has another format."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        start = stream.read(6)
    with _reading(path):
        if h5py.is_hdf5(path):
            return _hdf5(path, is_matlab=start == b"MATLAB" or path.suffix.lower() == ".mat")
        if start == b"\x93NUMPY":
            return _npy(path)
        if start.startswith(b"PK\3\4"):
            return _npz(path)
        return _matlab(path) if start == b"MATLAB" else None


def parse_axes(text: str) -> tuple[str, ...]:
    """Parse a list such as coil,y,x."""
    axes = tuple(word.strip().lower() for word in text.split(","))
    if not set(axes) <= set(AXES) or len(set(axes)) < len(axes) or "y" not in axes:
        raise UsageError(
            f"--axes is {quoted(text)}; it names each axis once, y among them, from "
            f"{', '.join(AXES)}"
        )
    return axes


def choose(path: Path, found: dict[str, Variable], name: str | None, rank: int = 0) -> str:
    """Return the name of the wanted array: as given, or else the only one that can be meant."""
    listed = ", ".join(f"{quoted(n)} {quoted(found[n].shape)[1:-1]}" for n in found)
    holds = f"{quoted(path, 300)} holds {listed[: 80 * _MOST_NAMED] or 'no array'}"
    if name is not None and name not in found:
        raise UsageError(f"--variable is {quoted(name)}, but {holds}")
    names = [n for n in found if name in (None, n) and found[n].may_be_complex]
    if not names:
        raise ExactGrappaError(f"{holds}; k-space and noise must be arrays of complex numbers")
    large = [n for n in names if sum(size > 1 for size in found[n].shape) > 1] or names
    suited = [n for n in large if len(found[n].shape) == rank] or large
    if len(suited) > 1:
        raise UsageError(f"{holds}; choose one with --variable, or keep it in a file of its own")
    return suited[0]


def stored_array(path: Path, variable: Variable, axes: tuple[str, ...]) -> StoredArray:
    """Give an array its axes. Those that it lacks at the end have the size 1, as in MATLAB."""
    name, rank = quoted(path, 300), len(variable.shape)
    if rank > len(axes) or (rank < len(axes) and path.suffix.lower() != ".mat"):
        raise UsageError(
            f"--axes names {len(axes)} axes, but the array in {name} has {rank}: "
            f"{quoted(variable.shape)}"
        )

    def read(at: Index) -> NDArray[Any]:
        with _reading(path):
            values = variable.read(at)
        if not is_complex(values.dtype):
            raise ExactGrappaError(f"the array in {name} is real; it must be complex")
        return values

    return StoredArray(name, variable.shape, axes[:rank], read)
