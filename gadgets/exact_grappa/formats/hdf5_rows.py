"""Append messages to an ISMRMRD HDF5 file, in batches.

Such a file has one group, with the XML header and several datasets that grow along their first
axis. A message (an acquisition, a waveform or an image) adds one row to one or more of the
datasets. The writers of raw scans and of results turn messages into rows, and this module stores
the rows. A full disk raises OSError.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype
from numpy.typing import NDArray

from exact_grappa.formats.hdf5_output import CHUNK_BYTES, hdf5_output

GROUP = "dataset"
"""The group that ISMRMRD's tools read by default."""

# A batch is written when it reaches either bound. Larger batches need fewer calls into HDF5, but
# take more memory, and lose more if the process is killed.
_BATCH_BYTES = 2**22
_BATCH_MESSAGES = 128

_MOST_IMAGES_IN_A_CHUNK = 8
"""A chunk takes its whole size on the disk, so this bounds the waste of a series of few images."""

Rows = dict[str, NDArray[Any]]
"""What one message adds, by the dataset's path in the group. Each array has length 1."""


@contextmanager
def row_writer(path: Path, xml: bytes, raw: bool) -> Iterator[Callable[[Rows, int], None]]:
    """Create an ISMRMRD file, and give a function that appends one message.

    That function takes the message's `Rows`, and their size in bytes. The rows that still wait for
    their batch are written at the end of the block, even if the block fails.

    Args:
        path: The file to create.
        xml: The ISMRMRD header.
        raw: Whether the file is a raw scan, which has a dataset of acquisitions even without any.
    """
    batch = _Batch()

    def start_file(file: h5py.File) -> None:
        group = file.create_group(GROUP)
        header = group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))
        header[0] = xml
        if raw:
            group.create_dataset(
                "data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BATCH_MESSAGES,)
            )

    def append(rows: Rows, nbytes: int) -> None:
        batch.add(rows, nbytes)
        if batch.is_full:
            apply(batch.write)

    with hdf5_output(path) as apply:
        apply(start_file)
        try:
            yield append
        finally:
            apply(batch.write)


class _Batch:
    """The rows that wait to be written to one file."""

    def __init__(self) -> None:
        self._rows: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
        self._message_count = 0
        self._nbytes = 0
        self._datasets: dict[str, _GrowingDataset] = {}

    @property
    def is_full(self) -> bool:
        return self._message_count == _BATCH_MESSAGES or self._nbytes >= _BATCH_BYTES

    def add(self, rows: Rows, nbytes: int) -> None:
        for name, row in rows.items():
            self._rows[name].append(row)
        self._message_count += 1
        self._nbytes += nbytes

    def write(self, file: h5py.File) -> None:
        """Append the waiting rows to their datasets, which empties the batch."""
        self._message_count = 0
        self._nbytes = 0
        while self._rows:
            name, rows = self._rows.popitem()
            if name not in self._datasets:
                self._datasets[name] = _GrowingDataset(file[GROUP], name, first_row=rows[0])
            self._datasets[name].extend(rows)


class _GrowingDataset:
    """A dataset that gains rows.

    It uses h5py's low-level calls, because h5py's indexing would work out the rows' HDF5 type anew
    for each write.
    """

    def __init__(self, group: h5py.Group, name: str, first_row: NDArray[Any]) -> None:
        self._row_shape = first_row.shape[1:]
        self._row_count = 0
        if name not in group:
            group.create_dataset(
                name,
                shape=(0, *self._row_shape),
                dtype=first_row.dtype,
                maxshape=(None, *self._row_shape),
                chunks=_chunk_shape(first_row),
            )
        self._dataset = group[name].id
        self._hdf5_type = h5py.h5t.py_create(first_row.dtype)

    def extend(self, rows: list[NDArray[Any]]) -> None:
        values = _joined(rows)
        start = (self._row_count,) + (0,) * len(self._row_shape)
        shape = (len(rows), *self._row_shape)
        self._row_count += len(rows)
        self._dataset.set_extent((self._row_count, *self._row_shape))
        if values.size:
            file_space = self._dataset.get_space()
            file_space.select_hyperslab(start, shape)
            memory_space = h5py.h5s.create_simple(shape)
            self._dataset.write(memory_space, file_space, values, self._hdf5_type)


def _joined(rows: list[NDArray[Any]]) -> NDArray[Any]:
    """Return the values of several rows in one contiguous array, which may be flat."""
    dtype = rows[0].dtype
    if dtype.hasobject:  # The rows point to texts or samples of varying length.
        return np.concatenate(rows, dtype=dtype)
    if len(rows) == 1:
        return rows[0]
    # Joining the bytes is quicker: `np.concatenate` would copy a header field by field.
    return np.frombuffer(b"".join(row.view(np.uint8).data for row in rows), dtype)


def _chunk_shape(row: NDArray[Any]) -> tuple[int, ...] | bool:
    """Return h5py's `chunks` for a dataset of records, (1,), or images, (1, channel, z, y, x)."""
    if row.ndim == 1:
        return (_BATCH_MESSAGES,)
    if not row.size:
        return True  # A chunk cannot be empty, so h5py chooses one.
    if row.nbytes > _BATCH_BYTES:
        *_, y, x = row.shape
        return (1, 1, 1, y, x)
    images = min(_MOST_IMAGES_IN_A_CHUNK, max(1, CHUNK_BYTES // row.nbytes))
    return (images, *row.shape[1:])
