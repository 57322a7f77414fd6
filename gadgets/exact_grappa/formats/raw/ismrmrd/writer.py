"""Write a raw scan as an ISMRMRD HDF5 file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype, waveform_dtype

from exact_grappa.formats.hdf5_rows import row_writer
from exact_grappa.mrd.block import head_bytes


@contextmanager
def scan_writer(
    path: Path, xml: bytes
) -> Iterator[Callable[[ismrmrd.Acquisition | ismrmrd.Waveform], None]]:
    """Give a function that appends to a new raw scan. What it took is kept even after an error."""

    def append(message: ismrmrd.Acquisition | ismrmrd.Waveform) -> None:
        is_line = isinstance(message, ismrmrd.Acquisition)
        row = np.empty(1, acquisition_dtype if is_line else waveform_dtype)
        row["head"] = np.frombuffer(head_bytes(message), row.dtype["head"])
        row["data"][0] = message.data.flatten().view(np.float32 if is_line else np.uint32)
        size = message.data.nbytes
        if is_line:
            row["traj"][0] = message.traj.flatten()
            size += message.traj.nbytes
        append_rows({"data" if is_line else "waveforms": row}, size)

    with row_writer(path, xml, raw=True) as append_rows:
        yield append
