"""List the arrays in a NumPy, MATLAB or plain HDF5 file, without reading their samples.

Such an array is *bare*: the file does not say what its axes are, nor which array is k-space. So
only `convert` reads these files, and variable_choice.py applies the user's answers.

Sizes are checked before an array is loaded, and nothing is unpickled.
"""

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

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, check_limit
from exact_grappa.formats.raw.arrays.array_scan import (
    MOST_INFLATION,
    ArrayReader,
    Index,
    is_complex,
)
from exact_grappa.formats.raw.arrays.fastmri import is_fastmri
from exact_grappa.formats.raw.foreign import members_of, refuse_foreign
from exact_grappa.formats.raw.ismrmrd.scan_groups import find_scan

# The first bytes of each format. An .npz file is a zip archive.
_NPY_START, _ZIP_START, _MATLAB_START = b"\x93NUMPY", b"PK\3\4", b"MATLAB"

_NPY_HEADER_BYTES = 4096
"""The most that is read for a .npy header, whatever length it claims. NumPy's are usually 128."""
_MATLAB_SAMPLE_CLASSES = ("double", "single", "int16", "int32")
"""The classes that may hold complex samples. SciPy's listing does not say whether one does."""


@dataclass(frozen=True)
class Variable:
    """An array in a file, which has not been read yet.

    Attributes:
        shape: The shape, as the program that wrote the array would show it.
        may_be_complex: False if the array is known not to hold complex numbers.
        read: Returns the values at an index. Call it within `reading_arrays`.
    """

    shape: tuple[int, ...]
    may_be_complex: bool
    read: ArrayReader


@contextmanager
def reading_arrays(path: Path) -> Iterator[None]:
    """Turn whatever a parser makes of a damaged file into an error that names the file."""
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


def variables_in(path: Path) -> dict[str, Variable] | None:
    """Return a file's bare arrays by name, or None if the file has another format."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        start = stream.read(max(len(_NPY_START), len(_MATLAB_START)))
    with reading_arrays(path):
        if h5py.is_hdf5(path):  # MATLAB's format 7.3 is HDF5 too.
            is_matlab = start.startswith(_MATLAB_START) or path.suffix.lower() == ".mat"
            return _hdf5_variables(path, is_matlab)
        if start.startswith(_NPY_START):
            return _npy_variables(path)
        if start.startswith(_ZIP_START):
            return _npz_variables(path)
        if start.startswith(_MATLAB_START):
            return _matlab_variables(path)
        return None


def _read_by_loading(
    shape: tuple[int, ...], file_bytes: int, load: Callable[[], NDArray[Any]]
) -> ArrayReader:
    """Return the reader of an array that can only be loaded whole. It is loaded at first use."""

    @cache
    def loaded() -> NDArray[Any]:
        check_limit("the size of the array in bytes", 8 * math.prod(shape), DEFAULT_BUFFER_BYTES)
        if math.prod(shape) > MOST_INFLATION * file_bytes:
            raise ValueError(f"too short for the shape {shape}")
        return load()

    return lambda index: loaded()[index]


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and the type of the array in a .npy stream."""
    start = io.BytesIO(stream.read(_NPY_HEADER_BYTES))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    return shape, dtype


def _npy_variables(path: Path) -> dict[str, Variable]:
    def read(index: Index) -> NDArray[Any]:
        return np.load(path, mmap_mode="r", allow_pickle=False)[index]

    with path.open("rb") as stream:
        shape, dtype = _npy_header(stream)
    return {path.stem: Variable(shape, is_complex(dtype), read)}


def _npz_variables(path: Path) -> dict[str, Variable]:
    def load(member_name: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member_name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    file_bytes = path.stat().st_size
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            # NumPy uses no other compression, and `MOST_INFLATION` holds for no other.
            usual_compression = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if not (usual_compression and entry.filename.endswith(".npy")):
                continue
            with archive.open(entry) as member:
                shape, dtype = _npy_header(member)
            read = _read_by_loading(shape, file_bytes, partial(load, entry.filename))
            variables[entry.filename.removesuffix(".npy")] = Variable(
                shape, is_complex(dtype), read
            )
    return variables


def _matlab_variables(path: Path) -> dict[str, Variable]:
    """List a MATLAB file of a format before 7.3."""
    from scipy.io import loadmat, whosmat  # Imported late, since no other format needs it.

    def load(name: str) -> NDArray[Any]:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    file_bytes = path.stat().st_size
    variables = {}
    for name, shape, matlab_class in whosmat(str(path), appendmat=False):
        read = _read_by_loading(shape, file_bytes, partial(load, name))
        variables[name] = Variable(shape, matlab_class in _MATLAB_SAMPLE_CLASSES, read)
    return variables


def _hdf5_variables(path: Path, is_matlab: bool) -> dict[str, Variable] | None:
    """List an HDF5 file, unless it is a scan. MATLAB stores the axes in reverse order."""

    def read(name: str, index: Index) -> NDArray[Any]:
        with h5py.File(path, "r", locking=False) as file:
            stored = file[name]
            if stored.nbytes > MOST_INFLATION * stored.id.get_storage_size():
                raise ValueError("it lists more samples than it stores")
            return np.asarray(stored[index[::-1]]).T if is_matlab else np.asarray(stored[index])

    with h5py.File(path, "r", locking=False) as file:
        if is_fastmri(file):
            return None
        scan, _ = find_scan(file)
        if scan is not None:
            return None
        members = members_of(file)
        if not is_matlab:
            refuse_foreign(quoted(path, 300), members=members)
        variables = {}
        for name in members:
            stored = file.get(name)
            if isinstance(stored, h5py.Dataset) and stored.shape:
                shape = stored.shape[::-1] if is_matlab else stored.shape
                variables[name] = Variable(shape, is_complex(stored.dtype), partial(read, name))
        return variables
