"""List the arrays in a NumPy, MATLAB or plain HDF5 file, without reading their samples.

Such an array is *bare*: the file does not say what its axes are, nor which array is k-space. So
only `convert` reads these files, and variable_choice.py applies the user's answers.

Sizes are checked before an array is loaded, and nothing is unpickled.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.arrays.fastmri import is_fastmri
from exact_grappa.formats.raw.arrays.hdf5_arrays import hdf5_variables
from exact_grappa.formats.raw.arrays.matlab_v5 import matlab_variables
from exact_grappa.formats.raw.arrays.stored_array import MOST_INFLATION, Index, is_complex
from exact_grappa.formats.raw.arrays.variable import Variable, read_by_loading
from exact_grappa.formats.raw.foreign import members_of, refuse_foreign
from exact_grappa.formats.raw.ismrmrd.scan_groups import find_scan

# The first bytes of each format. An .npz file is a zip archive.
_NPY_START, _ZIP_START, _MATLAB_START = b"\x93NUMPY", b"PK\3\4", b"MATLAB"

_NPY_HEADER_BYTES = 4096
"""The most that is read for a .npy header, whatever length it claims. NumPy's are usually 128."""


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
            return matlab_variables(path)
        return None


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
            inflation = MOST_INFLATION if entry.compress_type == zipfile.ZIP_DEFLATED else 1
            most_bytes = min(entry.file_size, inflation * min(entry.compress_size, file_bytes))
            if math.prod(shape) * dtype.itemsize > most_bytes and is_complex(dtype):
                raise ValueError(f"too short for the shape {shape}")
            read = read_by_loading(shape, partial(load, entry.filename))
            variables[entry.filename.removesuffix(".npy")] = Variable(
                shape, is_complex(dtype), read
            )
    return variables


def _hdf5_variables(path: Path, is_matlab: bool) -> dict[str, Variable] | None:
    """List an HDF5 file, unless it is a scan."""
    with h5py.File(path, "r", locking=False) as file:
        if is_fastmri(file):
            return None
        scan, _ = find_scan(file)
        if scan is not None:
            return None
        if not is_matlab:
            refuse_foreign(quoted(path, 300), members=members_of(file))
        return hdf5_variables(path, file, is_matlab)
