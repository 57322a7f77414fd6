"""Write MATLAB files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from exact_grappa.formats.hdf5_output import hdf5_output

_VERSION_5_BYTES = 2**31 - 2**10
"""MATLAB reads no larger variable from a file of version 5."""
_HEADER = b"MATLAB 7.3 MAT-file, Platform: exact-grappa, HDF5 schema 1.00 .".ljust(116)
_VERSION_7_3 = bytes(8) + b"\0\2IM"


def write_mat(path: Path, variables: Mapping[str, NDArray[Any]]) -> None:
    """Write floating-point arrays as version 5, which more programs read, or if need be as 7.3."""
    if max(values.nbytes for values in variables.values()) < _VERSION_5_BYTES:
        with path.open("wb") as file:
            savemat(file, variables)
        return

    def store(file: h5py.File) -> None:
        for name, values in variables.items():
            stored, part = np.ascontiguousarray(values.T), values.real.dtype
            if np.iscomplexobj(stored):
                stored = stored.view([("real", part), ("imag", part)])
            kind = b"single" if part == np.float32 else b"double"
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_(kind)

    with hdf5_output(path, user_block=512) as apply:
        apply(store)
    with path.open("r+b") as start:
        start.write(_HEADER + _VERSION_7_3)
