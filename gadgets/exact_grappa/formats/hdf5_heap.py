"""Find the variable-length values of an HDF5 dataset in the file's own bytes.

A row does not hold such a value, but a reference into a *heap*. This module follows those
references itself, for two reasons:

- Safety. The HDF5 library allocates whatever length a reference claims, and can parse a damaged
  heap for ever. So every reference is checked here before the library sees it.
- Speed. Once a line's samples have been found, one copy reads them. The library makes several, and
  holds Python's global lock meanwhile. That adds over a tenth to `replay` of a 2D series.

The layouts are those of the HDF5 File Format Specification, under "Global Heap". Rare layouts, such
as compressed tables, are left to the library.
"""

import mmap
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

_REFERENCE = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
"""What a row stores in place of a variable-length value."""
_HEAP_START = struct.Struct("<4s4xQ")
"""A heap's signature, and its size in bytes."""
_HEAP_ENTRY = struct.Struct("<H6xQ")
"""What precedes each value in a heap: its index, and its size in bytes. Index 0 is free space."""


class Rows(NamedTuple):
    """Some rows as the file holds them. Rows that were never written are left out.

    Attributes:
        stored: Their bytes, (row, byte).
        lists: By the offset of each variable-length field in a row, its bytes in each row. They
            are views into the file, and should not be kept for long.
    """

    stored: NDArray[np.uint8]
    lists: dict[int, list[memoryview]]


def _list_fields(dtype: np.dtype[Any], offset: int = 0) -> Iterator[tuple[int, int]]:
    """Yield each variable-length value's offset in a row, and the size of its items, in bytes."""
    item = h5py.check_vlen_dtype(dtype)
    if item is not None:
        yield offset, item.itemsize if isinstance(item, np.dtype) else 1
    for field_type, field_offset, *_ in (dtype.fields or {}).values():
        if field_type.hasobject:
            yield from _list_fields(field_type, offset + field_offset)


def _chunk_starts(dataset: h5py.Dataset) -> dict[int, int]:
    """Return the place of each chunk in the file, by its first row; none for a rare layout."""
    file_settings = dataset.file.id.get_create_plist()
    is_usual = file_settings.get_sizes() == (8, 8) and not file_settings.get_userblock()
    if not is_usual or dataset.ndim > 1 or dataset.id.get_create_plist().get_nfilters():
        return {}
    starts = {}

    def remember(chunk: h5py.h5d.StoreInfo) -> None:
        starts[chunk.chunk_offset[0]] = chunk.byte_offset

    if dataset.chunks is None:
        if dataset.id.get_offset() is not None:
            starts[0] = dataset.id.get_offset()
    elif hasattr(dataset.id, "chunk_iter"):  # From h5py 3.8 and HDF5 1.12.3 on.
        dataset.id.chunk_iter(remember)
    return starts


def _bytes_at(file: memoryview, start: int, size: int) -> memoryview:
    if start + size > len(file):
        raise ValueError("data lie beyond the end of the file")
    return file[start : start + size]


def _heap_values(file: memoryview, start: int) -> dict[int, memoryview]:
    """Step through the heap at a place in the file as the library would, and return its values."""
    signature, heap_bytes = _HEAP_START.unpack(_bytes_at(file, start, _HEAP_START.size))
    if signature != b"GCOL":
        raise ValueError("a list points to no heap")
    heap, place, values = _bytes_at(file, start, heap_bytes), _HEAP_START.size, {}
    while place + _HEAP_ENTRY.size <= heap_bytes:
        index, size = _HEAP_ENTRY.unpack_from(heap, place)
        step = size  # The size of free space includes its entry.
        if index:
            values[index] = heap[place + _HEAP_ENTRY.size : place + _HEAP_ENTRY.size + size]
            step = _HEAP_ENTRY.size + size + -size % 8  # A value is padded to 8 bytes.
        if step == 0 or place + step > heap_bytes:
            raise ValueError("a heap is damaged")
        place += step
    return values


class ListReader:
    """Reads the rows of a dataset that has lists or texts. Damage raises a ValueError."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._path = dataset.file.filename
        self._fields = list(_list_fields(dataset.dtype))
        self._row_count = dataset.size or 0
        self._row_bytes = max(dataset.dtype.itemsize, _REFERENCE.itemsize)
        self._chunk_rows = dataset.chunks[0] if dataset.chunks else max(1, self._row_count)
        self._chunk_starts = _chunk_starts(dataset) if self._fields and self._row_count else {}

    def rows(self, start: int, stop: int) -> Rows | None:
        """Return some rows, or None if the dataset has no lists, or a layout that hides them."""
        if not self._chunk_starts:
            return None
        # The file is mapped anew each time, so that what has been read does not stay in memory.
        with open(self._path, "rb") as opened:
            file = memoryview(mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ))
        joined = b"".join(self._stored_rows(file, start, min(stop, self._row_count)))
        stored = np.frombuffer(joined, np.uint8).reshape(-1, self._row_bytes)
        heaps: dict[int, dict[int, memoryview]] = {}

        def value(size: int, heap: int, index: int) -> memoryview:
            if not heap:
                return file[:0]
            if heap not in heaps:
                heaps[heap] = _heap_values(file, heap)
            if index not in heaps[heap] or size > len(heaps[heap][index]):
                raise ValueError("a list claims more bytes than are stored for it")
            return heaps[heap][index][:size]

        lists = {}
        for offset, item_bytes in self._fields:
            references = stored[:, offset : offset + _REFERENCE.itemsize].tobytes()
            lists[offset] = [
                value(length * item_bytes, heap, index)
                for length, heap, index in np.frombuffer(references, _REFERENCE).tolist()
            ]
        return Rows(stored, lists)

    def _stored_rows(self, file: memoryview, start: int, stop: int) -> Iterator[memoryview]:
        for first in range(start - start % self._chunk_rows, stop, self._chunk_rows):
            if first in self._chunk_starts:
                low, high = max(start, first), min(stop, first + self._chunk_rows)
                place = self._chunk_starts[first] + (low - first) * self._row_bytes
                yield _bytes_at(file, place, (high - low) * self._row_bytes)
