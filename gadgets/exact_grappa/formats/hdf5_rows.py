"""Write ISMRMRD HDF5 files, in batches: raw scans, and results. A full disk raises OSError."""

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
_BATCH_BYTES = 2**22
_BATCH_MESSAGES = 128
_IMAGES_IN_A_CHUNK = 8

Rows = dict[str, NDArray[Any]]
"""What one message adds to each dataset in the group, as an array of length 1."""


def _chunks(row: NDArray[Any]) -> tuple[int, ...] | bool:
    if row.ndim == 1:
        return (_BATCH_MESSAGES,)
    if not row.size:
        return True
    if row.nbytes > _BATCH_BYTES:
        return (1, 1, 1, *row.shape[-2:])
    return (min(_IMAGES_IN_A_CHUNK, max(1, CHUNK_BYTES // row.nbytes)), *row.shape[1:])


class _Growing:
    """A dataset that gains rows. h5py's own indexing would work out their type each time."""

    def __init__(self, group: h5py.Group, name: str, row: NDArray[Any]) -> None:
        self._shape, self._count = row.shape[1:], 0
        if name not in group:
            empty, most = (0, *self._shape), (None, *self._shape)
            group.create_dataset(name, empty, row.dtype, maxshape=most, chunks=_chunks(row))
        self._stored, self._type = group[name].id, h5py.h5t.py_create(row.dtype)

    def extend(self, rows: list[NDArray[Any]]) -> None:
        values, shape = rows[0], (len(rows), *self._shape)
        if values.dtype.hasobject:
            values = np.concatenate(rows, dtype=values.dtype)
        elif rows[1:]:  # NumPy would copy a header field by field.
            values = np.frombuffer(b"".join(row.view(np.uint8).data for row in rows), values.dtype)
        start, self._count = self._count, self._count + len(rows)
        self._stored.set_extent((self._count, *self._shape))
        if values.size:
            space = self._stored.get_space()
            space.select_hyperslab((start, *[0] * len(self._shape)), shape)
            self._stored.write(h5py.h5s.create_simple(shape), space, values, self._type)


@contextmanager
def row_writer(path: Path, xml: bytes, raw: bool) -> Iterator[Callable[[Rows, int], None]]:
    """Give a function that takes a message's rows, and their size in bytes."""
    waiting: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
    sizes: list[int] = []
    datasets: dict[str, _Growing] = {}

    def start(file: h5py.File) -> None:
        group = file.create_group(GROUP)
        group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))[0] = xml
        if raw:  # Even without lines, it is a scan.
            group.create_dataset(
                "data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BATCH_MESSAGES,)
            )

    def flush(file: h5py.File) -> None:
        sizes.clear()
        while waiting:
            name, rows = waiting.popitem()
            if name not in datasets:
                datasets[name] = _Growing(file[GROUP], name, rows[0])
            datasets[name].extend(rows)

    def append(rows: Rows, size: int) -> None:
        for name, row in rows.items():
            waiting[name].append(row)
        sizes.append(size)
        if len(sizes) == _BATCH_MESSAGES or sum(sizes) >= _BATCH_BYTES:
            apply(flush)

    with hdf5_output(path) as apply:
        apply(start)
        try:
            yield append
        finally:
            apply(flush)
