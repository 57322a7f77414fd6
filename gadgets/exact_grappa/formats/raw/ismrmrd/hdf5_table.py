"""Read the table of acquisitions in an ISMRMRD HDF5 file, many rows at a time.

HDF5 copies each variable-length value several times, and h5py holds the GIL meanwhile, which takes
longer than the line's FFT. So in a plain table, as every converter writes it, the samples are taken
straight from the file's global heap (HDF5 File Format Specification 3.0, III.E). Whatever is
unusual or damaged is left to HDF5.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.lib.recfunctions import require_fields
from numpy.typing import NDArray

from exact_grappa.core.arrays import Ints, Reals

_BATCH_BYTES = 2**22
_MOST_ROWS = 1024
_MOST_CHUNK_BYTES = 2**20
_MOST_READ_BYTES = 2**24
_USUAL_COLLECTION_BYTES = 2**16
_FAULTS = (LookupError, OSError, OverflowError, RuntimeError, ValueError, struct.error)
_REFERENCE = np.dtype([("length", "<u4"), ("collection", "<u8"), ("index", "<u4")])
_COLLECTION, _OBJECT = struct.Struct("<5s3xQ"), struct.Struct("<H6xQ")
_HEAD = np.dtype(
    {"names": ["signature", "index", "size"], "formats": ["S5", "<u2", "<i8"], "offsets": [0, 0, 8]}
)
"""The two, overlaid."""
_SIGNATURE = b"GCOL\1"


class Column(NamedTuple):
    """The float32 values of a variable-length field, for some rows."""

    raw: NDArray[np.uint8]
    starts: Ints
    """(row,), in bytes."""
    lengths: Ints
    """(row,), in values."""

    @classmethod
    def of(cls, values: NDArray[np.object_]) -> "Column":
        """Take the arrays that h5py gives."""
        lengths = np.array([len(each) for each in values])
        raw = np.concatenate(list(values), dtype=np.float32).view(np.uint8)
        return cls(raw, 4 * (lengths.cumsum() - lengths), lengths)

    def take(self, rows: slice, length: int) -> Reals:
        """Return a copy of rows that all have this `length`, (row, value)."""
        if not length:
            return np.empty((rows.stop - rows.start, 0), np.float32)
        shape = len(self.raw) - 4 * length + 1, 4 * length
        windows = np.ndarray(shape, np.uint8, self.raw, strides=(1, 1))
        return windows[self.starts[rows]].view(np.float32)


class Batch(NamedTuple):
    """Some rows of the table."""

    heads: bytes
    data: Column
    traj: Column


class _UnusualError(Exception):
    """These rows are for HDF5 to read."""


def _fitting(lengths: Ints) -> int:
    """Return how many rows with so many values make a batch."""
    return max(1, int(np.count_nonzero(4 * lengths.cumsum() <= _BATCH_BYTES)))


def _heads(stored: NDArray[Any]) -> bytes:
    if stored.dtype != acquisition_header_dtype:
        stored = require_fields(stored, acquisition_header_dtype)
    return stored.view(f"V{stored.itemsize}").tobytes()  # Not field by field.


def _record(table: h5py.Dataset) -> np.dtype[Any] | None:
    """Return the form that the rows have in the file, if the table is plain."""
    fields, size = table.dtype.fields or {}, table.id.get_type().get_size()
    plain = (
        table.ndim == 1
        and table.chunks
        and table.chunks[0] * size <= _MOST_CHUNK_BYTES
        and not table.id.get_create_plist().get_nfilters()
        and table.file.id.get_create_plist().get_sizes() == (8, 8)
        and not table.file.userblock_size
        and fields.keys() == {"head", "traj", "data"}
        and not fields["head"][0].hasobject
        and all(_holds_floats(table, name) for name in (b"traj", b"data"))
    )
    if not plain:
        return None
    forms = {"head": fields["head"][0], "traj": _REFERENCE, "data": _REFERENCE}
    offsets = [fields[name][1] for name in forms]
    return np.dtype(
        {"names": [*forms], "formats": [*forms.values()], "offsets": offsets, "itemsize": size}
    )


def _holds_floats(table: h5py.Dataset, name: bytes) -> bool:
    record = table.id.get_type()
    field = record.get_member_type(record.get_member_index(name))
    return bool(
        field.get_class() == h5py.h5t.VLEN
        and field.get_size() == _REFERENCE.itemsize
        and field.get_super() == h5py.h5t.IEEE_F32LE
    )


def _objects(raw: memoryview, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield the index, the start and the size of each object in the collection at `start`."""
    signature, size = _COLLECTION.unpack_from(raw, start)
    if signature != _SIGNATURE:
        raise _UnusualError
    stop, start = min(start + size, stop, len(raw)), start + _COLLECTION.size
    while start + _OBJECT.size <= stop:
        index, size = _OBJECT.unpack_from(raw, start)
        start += _OBJECT.size
        if not index or start + size > stop:  # Index 0 is the free space.
            return
        yield index, start, size
        start += size + -size % 8


def _starts(raw: NDArray[np.uint8], places: Ints, wanted: NDArray[Any], reach: int) -> Ints:
    """Return where the `wanted` objects begin, given where their collections do, (object,)."""
    sizes = 4 * wanted["length"].astype(np.int64)
    # Mostly, all the objects in a collection have one size. Only the others are searched for.
    before = (wanted["index"].astype(np.int64) - 1) * (_OBJECT.size + sizes + -sizes % 8)
    starts = places + _COLLECTION.size + before + _OBJECT.size
    inside = (before >= 0) & (starts + sizes <= np.minimum(places + reach, len(raw)))
    heads = np.ndarray(len(raw) - _OBJECT.size + 1, _HEAD, raw, strides=(1,))
    own, stated = heads[np.where(inside, starts - _OBJECT.size, 0)], heads[places]
    right = inside & (own["index"] == wanted["index"]) & (own["size"] == sizes)
    right &= (stated["signature"] == _SIGNATURE) & (starts + sizes - places <= stated["size"])
    others = np.flatnonzero(~right)
    found = {
        (place, index, size): at
        for place in set(places[others].tolist())
        for index, at, size in _objects(raw.data, place, place + reach)
    }
    keys = (each[others].tolist() for each in (places, wanted["index"], sizes))
    starts[others] = [found[key] for key in zip(*keys, strict=True)]
    return starts


class _Heap:
    """A plain table's own bytes."""

    def __init__(self, table: h5py.Dataset, record: np.dtype[Any], file: io.FileIO) -> None:
        self._table, self._record, self._file = table.id, record, file
        self._chunk: int = table.chunks[0]
        self._scratch = np.empty(0, np.uint8)

    def _rows(self, start: int, stop: int) -> NDArray[Any]:
        firsts = range(start - start % self._chunk, stop, self._chunk)
        raw = b"".join(self._table.read_direct_chunk((first,))[1] for first in firsts)
        if len(raw) != len(firsts) * self._chunk * self._record.itemsize:
            raise _UnusualError
        return np.frombuffer(raw, self._record)[start - firsts[0] : stop - firsts[0]]

    def _read(self, collections: list[int], reach: int) -> tuple[NDArray[np.uint8], list[int]]:
        """Read `reach` bytes from each of the ascending addresses. Return where each is now."""
        spans: list[list[int]] = []
        size, places = 0, []
        for address in collections:
            if not spans or address > spans[-1][1]:
                spans.append([address, address])
            size += address + reach - spans[-1][1]
            spans[-1][1] = address + reach
            places.append(size - reach)
        if size > _MOST_READ_BYTES:
            raise _UnusualError
        if size > len(self._scratch):
            self._scratch = np.empty(size + size // 8, np.uint8)
        filled = 0
        for start, stop in spans:
            self._file.seek(start)
            count = self._file.readinto(self._scratch[filled : filled + stop - start].data)
            filled += count
            if count < stop - start:  # The end of the file.
                break
        return self._scratch[:filled], places

    def batch(self, start: int, stop: int) -> Batch:
        """Return the first of these rows, which are valid until the next are read."""
        rows = self._rows(start, stop)
        rows = rows[: _fitting(rows["data"]["length"].astype(np.int64) + rows["traj"]["length"])]
        references = np.concatenate([rows["data"], rows["traj"]])
        lengths = references["length"].astype(np.int64)
        wanted = references[lengths > 0]
        collections, labels = np.unique(wanted["collection"], return_inverse=True)
        # A collection is larger than usual only if it was made for one large object.
        reach = 2 * _USUAL_COLLECTION_BYTES + 4 * int(lengths.max())
        raw, places = self._read(collections.tolist(), reach)
        starts = np.zeros(len(references), np.int64)
        starts[lengths > 0] = _starts(raw, np.array(places, np.int64)[labels], wanted, reach)
        data, traj = slice(len(rows)), slice(len(rows), None)
        return Batch(
            _heads(rows["head"]), *(Column(raw, starts[at], lengths[at]) for at in (data, traj))
        )


def _batch(table: h5py.Dataset, heap: _Heap | None, start: int, stop: int) -> Batch:
    if heap:
        with suppress(_UnusualError, *_FAULTS):
            return heap.batch(start, stop)
    rows = table[start:stop]
    rows = rows[: _fitting(np.array([len(values) for values in rows["data"]]))]
    return Batch(_heads(rows["head"]), Column.of(rows["data"]), Column.of(rows["traj"]))


def batches(table: h5py.Dataset) -> Iterator[Batch]:
    """Yield a table's rows, a few megabytes at a time. Each batch is valid until the next."""
    with io.FileIO(table.file.filename) as file:
        record = _record(table)
        heap = None if record is None else _Heap(table, record, file)
        start, step, count = 0, 16, len(table)
        while start < count:
            yield (batch := _batch(table, heap, start, min(start + step, count)))
            start += len(batch.data.lengths)
            largest = 4 * int(batch.data.lengths.max())
            step = min(2 * step, _MOST_ROWS, max(1, _BATCH_BYTES // max(1, largest)))
