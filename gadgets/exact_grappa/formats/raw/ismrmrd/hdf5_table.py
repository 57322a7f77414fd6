"""Read the table of acquisitions in an ISMRMRD HDF5 file, many rows at a time.

Each row of the table is one readout line. Its field `head` is the acquisition header. Its fields
`data` and `traj` are variable-length lists of floats: the samples and the trajectory.

h5py reads a batch of rows in one call, and gives one small array for each list. Consecutive lines
of one shape are then joined into a `Block`. That is the only copy of the samples made here, and no
Python statement runs once per line.
"""

from collections.abc import Iterator
from typing import Any

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.lib.recfunctions import require_fields
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.formats.hdf5_checks import CheckedDataset
from exact_grappa.mrd.acquisition import check_line_size
from exact_grappa.mrd.block import HEAD_BYTES, Block, block_rows

_BATCH_BYTES = 2**22
"""The size that a batch aims at. Larger batches need fewer calls of h5py, but more memory."""
_FIRST_BATCH_ROWS = 16
"""The rows that are read before anything is known of their size."""
_MOST_BATCH_ROWS = 256
"""HDF5 tells the size of a row only by reading it, so each batch is sized by the previous one. This
bounds how far a batch overshoots `_BATCH_BYTES` where short lines give way to long ones."""


def read_blocks(table: h5py.Dataset) -> Iterator[Block]:
    """Yield the lines of a table in their stored order, holding a few megabytes at a time.

    A damaged file raises whatever h5py raises, so iterate within `reading_hdf5`.

    Raises:
        ExactGrappaError: A line is past the size limits, or disagrees with its own header.
    """
    start, batch_rows, total_rows = 0, _FIRST_BATCH_ROWS, len(table)
    checks = CheckedDataset(table)
    row_type = h5py.h5t.py_create(table.dtype)
    while start < total_rows:
        checks.check_rows(start, start + batch_rows)
        batch = _read_rows(table, row_type, start, min(batch_rows, total_rows - start))
        data_lengths, traj_lengths = _lengths(batch["data"]), _lengths(batch["traj"])
        heads = _packed_heads(batch["head"])
        for rows in block_rows(heads, data_lengths, traj_lengths):
            yield _block(heads[rows.start * HEAD_BYTES : rows.stop * HEAD_BYTES], batch[rows])
        del batch  # Otherwise two batches would be in memory during the next read.
        start += batch_rows
        batch_rows = _next_batch_rows(batch_rows, data_lengths + traj_lengths)


def _read_rows(
    table: h5py.Dataset, row_type: h5py.h5t.TypeID, start: int, count: int
) -> NDArray[Any]:
    """Return `table[start : start + count]`, in half the time.

    h5py's indexing would work out the type of a row anew for each batch.
    """
    rows, selection = np.empty(count, table.dtype), table.id.get_space()
    selection.select_hyperslab((start,), (count,))
    table.id.read(h5py.h5s.create_simple((count,)), selection, rows, row_type)
    return rows


def _next_batch_rows(batch_rows: int, floats_per_row: Ints) -> int:
    """Return the number of rows to read next, at most twice the number just read."""
    largest_row_bytes = max(1, 4 * int(floats_per_row.max()))
    rows_that_fit = max(1, _BATCH_BYTES // largest_row_bytes)
    return min(2 * batch_rows, rows_that_fit, _MOST_BATCH_ROWS)


def _lengths(column: NDArray[np.object_]) -> Ints:
    """Return the number of floats in each row of a variable-length field, (row,)."""
    return np.fromiter(map(len, column), np.int64, len(column))


def _packed_heads(heads: NDArray[Any]) -> bytes:
    """Return the acquisition headers as on the wire, whatever layout the file's writer chose."""
    if heads.dtype != acquisition_header_dtype:
        heads = require_fields(heads, acquisition_header_dtype)
    # Viewed as opaque records, the headers are copied whole and not field by field.
    return heads.view(f"V{heads.itemsize}").tobytes()


def _block(heads: bytes, rows: NDArray[Any]) -> Block:
    """Check rows of one shape against their headers, and join them."""
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(heads)
    check_line_size(head)
    coils, samples = head.active_channels, head.number_of_samples
    stored_floats = len(rows["data"][0])
    if stored_floats != 2 * coils * samples:
        raise ExactGrappaError(
            f"a line holds {stored_floats // 2} samples, but its header says {coils} x {samples}"
        )
    traj_columns = head.trajectory_dimensions
    if len(rows["traj"][0]) != samples * traj_columns:
        # The samples can be used without the trajectory, so only the trajectory is dropped.
        heads, traj_columns = _without_trajectory(heads), 0
    data = _joined(rows["data"], (len(rows), coils, 2 * samples)).view(np.complex64)
    return Block(heads, data, _joined(rows["traj"], (len(rows), samples, traj_columns)))


def _without_trajectory(heads: bytes) -> bytes:
    records = np.frombuffer(heads, acquisition_header_dtype).copy()
    records["trajectory_dimensions"] = 0
    return records.tobytes()


def _joined(column: NDArray[np.object_], shape: tuple[int, int, int]) -> Reals:
    """Copy the rows of a variable-length field into one float32 array."""
    if 0 in shape:
        return np.empty(shape, np.float32)
    return np.concatenate(column.tolist(), dtype=np.float32).reshape(shape)
