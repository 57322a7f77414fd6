"""Refuse the damage in an HDF5 dataset that the HDF5 library would not survive.

The library reports most damage as an error. Fuzzing found three kinds that it does not:

- A damaged number type can crash the process.
- A false size, of the dataset or of one variable-length value, is allocated before it is checked.
- A damaged heap, which is where variable-length values are kept, can be parsed for ever.

The readers of scans and of results therefore make a `CheckedDataset` before they read a dataset.
The layouts here are those of the HDF5 File Format Specification, under "Global Heap".
"""

import math
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

import h5py
import numpy as np
from h5py import h5t

_MOST_INFLATION = 1100
"""A compressed dataset's size over that of the file. Deflate cannot exceed about 1030 to 1."""
_ROWS_PER_STEP = 4096
"""The rows that are checked at a time, which bounds the memory of the check itself."""

_PLAIN_FLOATS = (h5t.IEEE_F32LE, h5t.IEEE_F64LE, h5t.IEEE_F32BE, h5t.IEEE_F64BE)

_REFERENCE = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
"""What a row stores in place of a variable-length value."""
_HEAP_START = struct.Struct("<4s4xQ")
"""A heap's signature, and its size in bytes."""
_HEAP_ENTRY = struct.Struct("<H6xQ")
"""What precedes each value in a heap: its index, and its size in bytes. Index 0 is free space."""


def _check_type(stored: h5t.TypeID) -> None:
    """Raise a ValueError if a type, or any part of it, is no ordinary number or text."""
    if isinstance(stored, h5t.TypeCompoundID):
        for member in range(stored.get_nmembers()):
            _check_type(stored.get_member_type(member))
    elif isinstance(stored, h5t.TypeArrayID):
        _check_type(stored.get_super())
    elif isinstance(stored, h5t.TypeVlenID):
        _check_type(stored.get_super())
        # h5py does not tell the kind. It is in the fourth byte of the encoded type; 0 is a list.
        if stored.encode()[3] & 0x0F:
            raise ValueError("a list is of an unknown kind")
    elif isinstance(stored, h5t.TypeFloatID) and stored not in _PLAIN_FLOATS:
        raise ValueError("a number is of an unknown kind")


def _list_fields(dtype: np.dtype[np.generic], offset: int = 0) -> Iterator[tuple[int, int]]:
    """Yield each variable-length value's offset in a row, and the size of its items, in bytes."""
    item = h5py.check_vlen_dtype(dtype)
    if item is not None:
        yield offset, item.itemsize if isinstance(item, np.dtype) else 1
    for field_type, field_offset, *_ in (dtype.fields or {}).values():
        if field_type.hasobject:
            yield from _list_fields(field_type, offset + field_offset)


def _read_at(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(start)
    data = file.read(size)
    if len(data) < size:
        raise ValueError("data lie beyond the end of the file")
    return data


class CheckedDataset:
    """A dataset whose type and size are plausible. `check_rows` vouches for its lists and texts.

    Damage raises a ValueError, as it does in h5py, so use this within `reading_hdf5`. Lists and
    texts go unchecked in the rare layouts that hide their references, such as compressed tables.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        _check_type(dataset.id.get_type())
        self._path = dataset.file.filename
        self._file_bytes = os.path.getsize(self._path)
        self._rows = dataset.size or 0
        is_compressed = dataset.id.get_create_plist().get_nfilters() > 0
        if self._rows:
            claimed = max(self._rows, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
            if claimed > self._file_bytes * (_MOST_INFLATION if is_compressed else 1):
                raise ValueError(f"{dataset.name} claims more bytes than the file holds")

        self._fields = list(_list_fields(dataset.dtype))
        self._row_bytes = max(dataset.dtype.itemsize, _REFERENCE.itemsize)
        self._chunk_rows = dataset.chunks[0] if dataset.chunks else max(1, self._rows)
        self._chunk_starts: dict[int, int] = {}
        """The place of each chunk in the file, by its first row."""
        self._heap_bytes: dict[int, int] = {}
        """The size of each heap that has been checked, by its place in the file."""
        file_settings = dataset.file.id.get_create_plist()
        is_usual = file_settings.get_sizes() == (8, 8) and not file_settings.get_userblock()
        if self._fields and self._rows and dataset.ndim <= 1 and is_usual and not is_compressed:
            self._find_chunks(dataset)

    def _find_chunks(self, dataset: h5py.Dataset) -> None:
        def remember(chunk: h5py.h5d.StoreInfo) -> None:
            self._chunk_starts[chunk.chunk_offset[0]] = chunk.byte_offset

        if dataset.chunks is None:
            start = dataset.id.get_offset()
            if start is not None:
                self._chunk_starts[0] = start
        elif hasattr(dataset.id, "chunk_iter"):  # From h5py 3.8 and HDF5 1.12.3 on.
            dataset.id.chunk_iter(remember)

    def check_rows(self, start: int = 0, stop: int | None = None) -> None:
        """Check the lists and texts of some rows, or of all, before they are read."""
        if not self._chunk_starts:
            return
        stop = self._rows if stop is None else min(stop, self._rows)
        with open(self._path, "rb") as file:
            for first in range(start, stop, _ROWS_PER_STEP):
                stored = b"".join(self._stored_rows(file, first, min(stop, first + _ROWS_PER_STEP)))
                rows = np.frombuffer(stored, np.uint8).reshape(-1, self._row_bytes)
                for offset, item_bytes in self._fields:
                    references = rows[:, offset : offset + _REFERENCE.itemsize].tobytes()
                    self._check_lists(file, references, item_bytes)

    def _stored_rows(self, file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
        """Yield the bytes of those rows that were ever written."""
        for first in range(start - start % self._chunk_rows, stop, self._chunk_rows):
            if first in self._chunk_starts:
                low, high = max(start, first), min(stop, first + self._chunk_rows)
                place = self._chunk_starts[first] + (low - first) * self._row_bytes
                yield _read_at(file, self._within_file(place), (high - low) * self._row_bytes)

    def _check_lists(self, file: BinaryIO, references: bytes, item_bytes: int) -> None:
        stored = np.frombuffer(references, _REFERENCE)
        for length, heap, _ in stored[stored["heap"] != 0].tolist():
            if heap not in self._heap_bytes:
                self._heap_bytes[heap] = self._checked_heap_size(file, heap)
            if length * item_bytes > self._heap_bytes[heap]:
                raise ValueError("a list claims more bytes than are stored for it")

    def _checked_heap_size(self, file: BinaryIO, start: int) -> int:
        """Step through a heap as the library will, and return its size in bytes."""
        head = _read_at(file, self._within_file(start), _HEAP_START.size)
        signature, heap_bytes = _HEAP_START.unpack(head)
        if signature != b"GCOL":
            raise ValueError("a list points to no heap")
        place, end = start + _HEAP_START.size, self._within_file(start + heap_bytes)
        while place + _HEAP_ENTRY.size <= end:
            index, size = _HEAP_ENTRY.unpack(_read_at(file, place, _HEAP_ENTRY.size))
            # A value is padded to 8 bytes. The size of free space includes its entry.
            step = _HEAP_ENTRY.size + 8 * math.ceil(size / 8) if index else size
            if step == 0 or place + step > end:
                raise ValueError("a heap is damaged")
            place += step
        return int(heap_bytes)

    def _within_file(self, place: int) -> int:
        if place > self._file_bytes:
            raise ValueError("data lie beyond the end of the file")
        return place


def checked(dataset: h5py.Dataset) -> h5py.Dataset:
    """Return a dataset once all of it has passed the checks of `CheckedDataset`."""
    CheckedDataset(dataset).check_rows()
    return dataset
