"""Read the table of acquisitions in an ISMRMRD HDF5 file, many rows at a time.

Each row of the table is one readout line. Its field `head` is the acquisition header. Its fields
`data` and `traj` are variable-length lists of floats: the samples and the trajectory.

`hdf5_heap` finds those lists in the file, and consecutive lines of one shape are copied from there
into a `Block`. A table in a rare layout is read through h5py.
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
from exact_grappa.formats.hdf5_heap import ListReader
from exact_grappa.mrd.acquisition import check_line_size
from exact_grappa.mrd.block import HEAD_BYTES, Block, block_rows

_BATCH_BYTES = 2**22
"""The size that a batch aims at. Larger batches need less time in Python, but more memory."""
_FIRST_BATCH_ROWS = 16
"""The rows that are read before anything is known of their size."""
_MOST_BATCH_ROWS = 256
"""Each batch is sized by the rows of the previous one. This bounds how far a batch overshoots
`_BATCH_BYTES` where short lines give way to long ones."""
_FLOAT = np.dtype("<f4")
_Lists = list[memoryview]
"""The bytes of a list of floats in each of some rows."""


def read_blocks(table: h5py.Dataset) -> Iterator[Block]:
    """Yield the lines of a table in their stored order, holding a few megabytes at a time.

    A damaged file raises whatever h5py raises, so iterate within `reading_hdf5`.

    Raises:
        ExactGrappaError: A line is past the size limits, or disagrees with its own header.
    """
    start, batch_rows, total_rows = 0, _FIRST_BATCH_ROWS, len(table)
    reader = CheckedDataset(table).lists
    while start < total_rows:
        heads, data, traj = _read_batch(table, reader, start, min(start + batch_rows, total_rows))
        data_lengths, traj_lengths = _lengths(data), _lengths(traj)
        for rows in block_rows(heads, data_lengths, traj_lengths):
            own_heads = heads[rows.start * HEAD_BYTES : rows.stop * HEAD_BYTES]
            yield _block(own_heads, data[rows], traj[rows])
        del data, traj  # Otherwise two batches would be in memory during the next read.
        start += batch_rows
        batch_rows = _next_batch_rows(batch_rows, data_lengths + traj_lengths)


def _read_batch(
    table: h5py.Dataset, reader: ListReader, start: int, stop: int
) -> tuple[bytes, _Lists, _Lists]:
    """Return the headers, the samples and the trajectories of some rows."""
    found = reader.rows(start, stop)
    fields = table.dtype.fields or {}
    head_type, head_offset = fields["head"][:2]
    is_plain = not head_type.hasobject and all(
        h5py.check_vlen_dtype(table.dtype[name]) == _FLOAT for name in ("data", "traj")
    )
    if is_plain and found is not None and len(found.stored) == stop - start:
        stored_heads = found.stored[:, head_offset : head_offset + head_type.itemsize]
        heads = _packed_heads(np.frombuffer(stored_heads.tobytes(), head_type))
        return heads, found.lists[fields["data"][1]], found.lists[fields["traj"][1]]
    rows = table[start:stop]
    data, traj = (
        [memoryview(np.asarray(values, _FLOAT).tobytes()) for values in rows[name]]
        for name in ("data", "traj")
    )
    return _packed_heads(rows["head"]), data, traj


def _next_batch_rows(batch_rows: int, floats_per_row: Ints) -> int:
    """Return the number of rows to read next, at most twice the number just read."""
    largest_row_bytes = max(1, 4 * int(floats_per_row.max()))
    rows_that_fit = max(1, _BATCH_BYTES // largest_row_bytes)
    return min(2 * batch_rows, rows_that_fit, _MOST_BATCH_ROWS)


def _lengths(column: _Lists) -> Ints:
    """Return the number of floats in each row of a variable-length field, (row,)."""
    return np.fromiter(map(len, column), np.int64, len(column)) // _FLOAT.itemsize


def _packed_heads(heads: NDArray[Any]) -> bytes:
    """Return the acquisition headers as on the wire, whatever layout the file's writer chose."""
    if heads.dtype != acquisition_header_dtype:
        heads = require_fields(heads, acquisition_header_dtype)
    # Viewed as opaque records, the headers are copied whole and not field by field.
    return heads.view(f"V{heads.itemsize}").tobytes()


def _block(heads: bytes, data: _Lists, traj: _Lists) -> Block:
    """Check rows of one shape against their headers, and join them."""
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(heads)
    check_line_size(head)
    coils, samples = head.active_channels, head.number_of_samples
    stored_floats = len(data[0]) // _FLOAT.itemsize
    if stored_floats != 2 * coils * samples:
        raise ExactGrappaError(
            f"a line holds {stored_floats // 2} samples, but its header says {coils} x {samples}"
        )
    traj_columns = head.trajectory_dimensions
    if len(traj[0]) != _FLOAT.itemsize * samples * traj_columns:
        # The samples can be used without the trajectory, so only the trajectory is dropped.
        heads, traj_columns = _without_trajectory(heads), 0
    lines = _joined(data, (len(data), coils, 2 * samples)).view(np.complex64)
    return Block(heads, lines, _joined(traj, (len(traj), samples, traj_columns)))


def _without_trajectory(heads: bytes) -> bytes:
    records = np.frombuffer(heads, acquisition_header_dtype).copy()
    records["trajectory_dimensions"] = 0
    return records.tobytes()


def _joined(column: _Lists, shape: tuple[int, int, int]) -> Reals:
    """Copy the rows of a variable-length field into one float32 array."""
    if 0 in shape:
        return np.empty(shape, np.float32)
    return np.frombuffer(bytearray().join(column), _FLOAT).reshape(shape)
