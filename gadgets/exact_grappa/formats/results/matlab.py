"""Write arrays as a MATLAB file, for the export to NORDIC.

Version 5 is used where it can be, since more programs read it. A larger array needs version 7.3,
which SciPy does not write. That version is an HDF5 file behind a short MATLAB header.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from exact_grappa.formats.hdf5_output import hdf5_output

_VERSION_5_BYTES = 2**31 - 2**10
"""MATLAB reads no variable above 2 GiB from version 5. The margin is for the variable's header."""

_HEADER_7_3 = (
    b"MATLAB 7.3 MAT-file, Platform: exact-grappa, HDF5 schema 1.00 .".ljust(116)
    + bytes(8)  # The offset of subsystem data, of which there is none.
    + b"\0\2"  # The version, 0x0200.
    + b"IM"  # The mark of little-endian numbers.
)

_USER_BLOCK_BYTES = 512
"""The room before the HDF5 data of version 7.3, which starts with the header."""


def write_mat(path: Path, variables: Mapping[str, NDArray[Any]]) -> None:
    """Write real or complex floating-point arrays by name. They keep their shapes in MATLAB."""
    if max(values.nbytes for values in variables.values()) < _VERSION_5_BYTES:
        with path.open("wb") as file:
            savemat(file, variables)
    else:
        _write_version_7_3(path, variables)


def _write_version_7_3(path: Path, variables: Mapping[str, NDArray[Any]]) -> None:
    def store_variables(file: h5py.File) -> None:
        for name, values in variables.items():
            stored = np.ascontiguousarray(values.T)  # MATLAB's first axis is the fastest.
            part_type = values.real.dtype
            if np.iscomplexobj(stored):
                stored = stored.view([("real", part_type), ("imag", part_type)])
            matlab_class = b"single" if part_type == np.float32 else b"double"
            dataset = file.create_dataset(name, data=stored)
            dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)

    with hdf5_output(path, user_block=_USER_BLOCK_BYTES) as apply:
        apply(store_variables)
    with path.open("r+b") as file:
        file.write(_HEADER_7_3)
