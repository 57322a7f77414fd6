"""Write a raw scan as an ISMRMRD HDF5 file.

`convert` and `simulate` write their output this way, and the server its copies of incoming scans
and noise. This module makes a table row of each message, and `formats.hdf5_rows` writes the rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype, waveform_dtype
from numpy.typing import NDArray

from exact_grappa.formats.hdf5_rows import row_writer
from exact_grappa.mrd.block import head_bytes


@contextmanager
def scan_writer(
    path: Path, xml: bytes
) -> Iterator[Callable[[ismrmrd.Acquisition | ismrmrd.Waveform], None]]:
    """Create a raw scan, and give a function that appends one line or waveform to it.

    The messages that were appended are kept even if the `with` block ends with an error.

    Args:
        path: The file to create.
        xml: The scan's ISMRMRD header.
    """
    with row_writer(path, xml, raw=True) as append_rows:

        def append(message: ismrmrd.Acquisition | ismrmrd.Waveform) -> None:
            if isinstance(message, ismrmrd.Acquisition):
                append_rows({"data": _line_row(message)}, message.data.nbytes + message.traj.nbytes)
            else:
                append_rows({"waveforms": _waveform_row(message)}, message.data.nbytes)

        yield append


def _line_row(line: ismrmrd.Acquisition) -> NDArray[Any]:
    row = np.empty(1, acquisition_dtype)
    row["head"] = np.frombuffer(head_bytes(line), row.dtype["head"])
    row["data"][0] = line.data.flatten().view(np.float32)
    row["traj"][0] = line.traj.flatten()
    return row


def _waveform_row(waveform: ismrmrd.Waveform) -> NDArray[Any]:
    row = np.empty(1, waveform_dtype)
    row["head"] = np.frombuffer(head_bytes(waveform), row.dtype["head"])
    row["data"][0] = waveform.data.flatten().view(np.uint32)
    return row
