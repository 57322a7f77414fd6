"""Read a model file without trusting it.

An `.npz` file is a zip archive of `.npy` members, each of which states its shape and type in a
header. `np.load` would allocate whatever a header claims. Here all headers are checked first, so a
damaged file is refused before it takes any memory. Pickled arrays are never read.
"""

import io
import math
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_limit
from exact_grappa.core.grappa.model import Model
from exact_grappa.formats.model_file.from_arrays import model_from_arrays
from exact_grappa.formats.model_file.schema import ARRAYS, WEIGHTED_MASK, Shape, check_shapes

_MAX_MODEL_BYTES = 2**33
"""The memory that all arrays of one file may take, as docs/reference/limits.md states."""

_MOST_INFLATION = 1100
"""An array's size over that of the whole file. Deflate cannot compress by more than about 1030 to
1, so a header that claims more is false."""

_HEADER_BYTES = 4096
"""How much of a member is read to find its header. NumPy writes about 128 bytes for such arrays."""

_ARCHIVE_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    NotImplementedError,
    RuntimeError,
)
"""What `zipfile` raises for an archive that is damaged, encrypted or of an unknown kind."""

_HEADER_FAULTS = (ValueError, TypeError, SyntaxError, TokenError, OverflowError, IndexError)
"""What NumPy raises for a damaged member, whose header it parses as a Python literal."""


class _Header(NamedTuple):
    """What a member claims about its array."""

    shape: Shape
    nbytes: int


def load_model(path: str | Path, keep_layout: bool = False) -> Model:
    """Read the model file at `path`. `keep_layout` is as for `read_model`."""
    with Path(path).open("rb") as stream:
        return read_model(stream, quoted(path, 300), keep_layout)


def read_model(stream: IO[bytes], name: str, keep_layout: bool = False) -> Model:
    """Read an open model file, or say what is wrong with it.

    Args:
        stream: The file, which must allow seeking.
        name: What errors call the file.
        keep_layout: Whether a model that was fitted to k-space of three axes gives images of two
            axes again, as its Python caller expects. Otherwise they are always (z, y, x).
    """
    try:
        model = model_from_arrays(_read_arrays(stream))
    except ExactGrappaError as error:
        raise ExactGrappaError(f"model file {name}: {error}") from error
    return model if keep_layout else replace(model, flat=False)


def _read_arrays(stream: IO[bytes]) -> dict[str, NDArray[Any]]:
    """Return the format's arrays, by their names in `ARRAYS`."""
    try:
        file_size = stream.seek(0, io.SEEK_END)
        with zipfile.ZipFile(stream) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy remarks on old spellings in a header.
            members = _known_members(archive)
            _check_headers(archive, members, file_size)
            return {name: _read_array(archive, member) for name, member in members.items()}
    except ExactGrappaError:
        raise
    except (*_ARCHIVE_FAULTS, *_HEADER_FAULTS) as error:
        raise ExactGrappaError(f"it is not a whole .npz file: {quoted(error, 200)}") from error


def _known_members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the member that holds each of the format's arrays, where there is one."""
    present = set(archive.namelist())
    files = {name: f"{name}.npy" for name in ARRAYS}
    if f"{WEIGHTED_MASK}.npy" in present:
        files["mask"] = f"{WEIGHTED_MASK}.npy"
    return {name: archive.getinfo(file) for name, file in files.items() if file in present}


def _check_headers(
    archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo], file_size: int
) -> None:
    headers = {
        name: _read_header(archive, member, name, file_size) for name, member in members.items()
    }
    total_bytes = sum(header.nbytes for header in headers.values())
    check_limit("the size of the model in bytes", total_bytes, _MAX_MODEL_BYTES)
    check_shapes({name: header.shape for name, header in headers.items()})


def _read_header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, file_size: int
) -> _Header:
    """Return a member's header, unless its type is wrong or the file cannot hold its shape."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ExactGrappaError(f"{name} is compressed in a way that NumPy does not use")
    with archive.open(member) as content:
        start = io.BytesIO(content.read(_HEADER_BYTES))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    if dtype.kind not in ARRAYS[name].kinds:
        raise ExactGrappaError(f"{name} has the type {quoted(dtype)}, which does not suit it")
    nbytes = math.prod(shape) * dtype.itemsize
    possible_bytes = min(member.file_size, _MOST_INFLATION * file_size)
    if any(size < 0 for size in shape) or nbytes > possible_bytes:
        raise ExactGrappaError(f"{name} is cut short of its shape {quoted(shape)}")
    return _Header(shape, nbytes)


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as content:
        return np.lib.format.read_array(content, allow_pickle=False)
