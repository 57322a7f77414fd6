"""Refuse the damage in an HDF5 dataset that the HDF5 library would not survive.

The library reports most damage as an error. Fuzzing found three kinds that it does not:

- A damaged number type can crash the process.
- A false size, of the dataset or of one variable-length value, is allocated before it is checked.
- A damaged heap, which is where variable-length values are kept, can be parsed for ever.

The readers of scans and of results therefore make a `CheckedDataset` before they read a dataset.
"""

import math
import os

import h5py
from h5py import h5t

from exact_grappa.formats.hdf5_heap import ListReader

_MOST_INFLATION = 1100
"""A compressed dataset's size over that of the file. Deflate cannot exceed about 1030 to 1."""
_ROWS_PER_STEP = 1024
"""The rows that are checked at a time, which bounds the memory of the check itself."""

_PLAIN_FLOATS = (h5t.IEEE_F32LE, h5t.IEEE_F64LE, h5t.IEEE_F32BE, h5t.IEEE_F64BE)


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


class CheckedDataset:
    """A dataset whose type and size are plausible. `check_rows` vouches for its lists and texts.

    Damage raises a ValueError, as it does in h5py, so use this within `reading_hdf5`. Lists and
    texts go unchecked in the rare layouts that hide their references, such as compressed tables.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        _check_type(dataset.id.get_type())
        file_bytes = os.path.getsize(dataset.file.filename)
        self._rows = dataset.size or 0
        is_compressed = dataset.id.get_create_plist().get_nfilters() > 0
        if self._rows:
            claimed = max(self._rows, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
            if claimed > file_bytes * (_MOST_INFLATION if is_compressed else 1):
                raise ValueError(f"{dataset.name} claims more bytes than the file holds")

        self.lists = ListReader(dataset)

    def check_rows(self, start: int = 0, stop: int | None = None) -> None:
        """Check the lists and texts of some rows, or of all, before the library reads them."""
        stop = self._rows if stop is None else min(stop, self._rows)
        for first in range(start, stop, _ROWS_PER_STEP):
            if self.lists.rows(first, min(stop, first + _ROWS_PER_STEP)) is None:
                return


def checked(dataset: h5py.Dataset) -> h5py.Dataset:
    """Return a dataset once all of it has passed the checks of `CheckedDataset`."""
    CheckedDataset(dataset).check_rows()
    return dataset
