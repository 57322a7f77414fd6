"""List the arrays in a plain HDF5 file, or in a MATLAB file of version 7.3, which is one too."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.formats.hdf5_checks import CheckedDataset
from exact_grappa.formats.raw.arrays.stored_array import MOST_INFLATION, Index, is_complex
from exact_grappa.formats.raw.arrays.variable import Variable
from exact_grappa.formats.raw.foreign import members_of


def check_storage(stored: h5py.Dataset) -> None:
    """Raise a `ValueError` if a dataset is not safe to read.

    HDF5 makes up the samples that were never written, so they must be within the dataset's storage.
    """
    if stored.nbytes > MOST_INFLATION * stored.id.get_storage_size():
        raise ValueError("it lists more samples than it stores")
    CheckedDataset(stored)


def hdf5_variables(path: Path, file: h5py.File, is_matlab: bool) -> dict[str, Variable]:
    """Return the arrays of an HDF5 file by name.

    Args:
        path: The file's path. It is opened again when an array is read.
        file: The open file.
        is_matlab: Whether MATLAB wrote it. The axes are then stored in reverse order, and a group
            is a struct, whose fields are named as in data.kspace.
    """

    def read(member: str, index: Index) -> NDArray[Any]:
        with h5py.File(path, "r", locking=False) as reopened:
            stored = reopened[member]
            check_storage(stored)
            return np.asarray(stored[index[::-1]]).T if is_matlab else np.asarray(stored[index])

    variables = {}
    for member in _matlab_members(file) if is_matlab else members_of(file):
        stored = file.get(member)
        if isinstance(stored, h5py.Dataset) and stored.shape:
            name = member.replace("/", ".") if is_matlab else member
            shape = stored.shape[::-1] if is_matlab else stored.shape
            variables[name] = Variable(shape, is_complex(stored.dtype), partial(read, member))
    return variables


def _matlab_members(file: h5py.File) -> list[str]:
    """Return the paths at any depth, without MATLAB's own groups such as #refs#."""
    members: list[str] = []
    file.visit(members.append)
    return [member for member in members if not member.startswith("#")]
