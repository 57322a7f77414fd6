"""Read the complex arrays of a MATLAB file of versions 5 to 7, also in the fields of structs.

SciPy reads this format too, but it trusts the types and sizes in the file: a few damaged bytes
crash the process, or make it ask for gigabytes. Here every size is checked against the element that
encloses it, and in the end against the size of the file.

After a header of 128 bytes, the file is a series of *elements*. Each has a tag, which gives its
type and its length, and is padded to a multiple of 8 bytes. A variable is a matrix element, perhaps
deflated. That holds further elements: its flags, its shape, its name, and then either its real and
imaginary parts in column-major order, or the names and the matrices of its fields.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.arrays.stored_array import MOST_INFLATION
from exact_grappa.formats.raw.arrays.variable import Variable, read_by_loading

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
"""The last two bytes of the header, and what they mean."""

# The types of elements.
_MATRIX, _DEFLATED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}

# The classes of matrices, which are the lowest byte of their flags. Later ones have no shape.
_STRUCT_CLASS, _NUMBER_CLASSES = 2, range(6, 16)
_COMPLEX_FLAG = 0x800

_PIECE_BYTES = 2**20
"""Samples are read in pieces of this size, so that they are in memory only once."""
_MOST_DESCRIPTION_BYTES = 2**20
"""The longest shape, name or list of field names. This allows for 16,000 fields."""
_DEEPEST_STRUCT = 16
"""Structs that are nested more deeply are not looked into."""


class _Source:
    """The bytes of one variable, inflated if need be. They can only be read in order.

    Attributes:
        order: NumPy's sign for the file's byte order.
        position: How many bytes have been read.
        end: A position that the variable cannot pass, given its size in the file.
        next_offset: Where the file's next variable begins.
    """

    def __init__(self, file: BinaryIO, offset: int, order: str) -> None:
        """Begin at the variable that lies `offset` bytes into the file."""
        file_bytes = file.seek(0, 2)
        file.seek(offset)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        self.order, self.position, self.next_offset = order, 0, offset + 8 + length
        if self.next_offset > file_bytes:
            raise ValueError(f"a variable claims {length} bytes, more than the file has left")
        self._file = file
        self._inflater = zlib.decompressobj() if kind == _DEFLATED else None
        self.end = MOST_INFLATION * length if self._inflater else 8 + length
        if not self._inflater:
            file.seek(offset)

    def read(self, count: int) -> bytes:
        """Return exactly so many further bytes."""
        data = self._inflated(count) if self._inflater else self._file.read(count)
        if len(data) < count:
            raise ValueError("a variable ends early")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        """Move forward to a position."""
        if not self._inflater:
            self._file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.read(min(_PIECE_BYTES, position - self.position))

    def verify_checksum(self) -> None:
        """Inflate the rest of a deflated variable, since its checksum comes last."""
        while self._inflater and not self._inflater.eof:
            if not self._inflated(_PIECE_BYTES) and not self._inflater.eof:
                raise ValueError("a variable ends early")

    def _inflated(self, most: int) -> bytes:
        assert self._inflater
        data = b""
        while len(data) < most and not self._inflater.eof:
            deflated = self._inflater.unconsumed_tail
            if not deflated:
                deflated = self._file.read(min(_PIECE_BYTES, self.next_offset - self._file.tell()))
            piece = self._inflater.decompress(deflated, most - len(data))
            if not (piece or deflated):
                break
            data += piece
        return data


class _Tag(NamedTuple):
    """The type of an element, its length in bytes, and the position of the element after it."""

    kind: int
    length: int
    end: int


def _read_tag(source: _Source, end: int) -> _Tag:
    """Read the tag of an element that must not pass the position `end`."""
    start = source.position
    (word,) = struct.unpack(f"{source.order}I", source.read(4))
    length, kind = divmod(word, 2**16)
    if length:  # The short form, in which the tag and up to 4 bytes of data share 8 bytes.
        end = min(end, start + 8)
    else:
        (length,) = struct.unpack(f"{source.order}I", source.read(4))
    data_end = source.position + length
    if data_end > end:
        raise ValueError(f"an element claims {length} bytes, more than its variable holds")
    return _Tag(kind, length, min(end, data_end + -data_end % 8))


def _read_description(source: _Source, end: int) -> bytes:
    """Read a short element, such as a name."""
    tag = _read_tag(source, end)
    if tag.length > _MOST_DESCRIPTION_BYTES:
        raise ValueError(f"a name or a shape claims {tag.length} bytes")
    data = source.read(tag.length)
    source.skip_to(tag.end)
    return data


def _read_integers(source: _Source, end: int) -> list[int]:
    return np.frombuffer(_read_description(source, end), f"{source.order}i4").tolist()


class _Matrix(NamedTuple):
    """A matrix, with the positions at which its samples begin and end within their variable."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    start: int
    end: int


def _matrices(source: _Source, tag: _Tag, field_path: tuple[str, ...]) -> Iterator[_Matrix]:
    """Yield the matrix whose tag was just read, or if it is a single struct, those of its fields.

    Args:
        source: The variable that holds it.
        tag: Its tag.
        field_path: The names of the variable and of the fields that lead to it. It is empty for
            the variable itself, which states its own name.
    """
    if tag.kind != _MATRIX:
        raise ValueError(f"an element has the type {tag.kind}, where a matrix belongs")
    if tag.length == 0:
        return
    flags, _ = _read_integers(source, tag.end)
    matrix_class = flags & 0xFF
    if matrix_class > _NUMBER_CLASSES[-1]:
        return
    shape = tuple(_read_integers(source, tag.end))
    own_name = _read_description(source, tag.end).decode("latin-1")
    names = field_path if field_path else (own_name,)
    if matrix_class == _STRUCT_CLASS and math.prod(shape) == 1 and len(names) <= _DEEPEST_STRUCT:
        for field in _read_field_names(source, tag.end):
            field_tag = _read_tag(source, tag.end)
            yield from _matrices(source, field_tag, (*names, field))
            source.skip_to(field_tag.end)
    elif names[0]:  # MATLAB keeps data of its own in a variable without a name.
        is_complex = matrix_class in _NUMBER_CLASSES and bool(flags & _COMPLEX_FLAG)
        yield _Matrix(".".join(names), shape, is_complex, source.position, tag.end)


def _read_field_names(source: _Source, end: int) -> list[str]:
    (width,) = _read_integers(source, end)
    text = _read_description(source, end).decode("latin-1")
    starts = range(0, len(text), max(1, width))
    return [text[start : start + width].partition("\0")[0] for start in starts]


def _load(path: Path, offset: int, order: str, matrix: _Matrix) -> Complexes:
    """Read a complex matrix of the variable that lies `offset` bytes into the file."""
    count = math.prod(matrix.shape)
    if 2 * count > matrix.end - matrix.start:  # The smallest type takes a byte for each part.
        raise ValueError(f"too short for the shape {matrix.shape}")
    samples = np.empty(count, np.complex64)
    with path.open("rb") as file:
        source = _Source(file, offset, order)
        source.skip_to(matrix.start)
        for part in (samples.real, samples.imag):
            tag = _read_tag(source, matrix.end)
            if tag.kind not in _NUMBER_TYPES:
                raise ValueError(f"its samples have the unknown type {tag.kind}")
            dtype = np.dtype(order + _NUMBER_TYPES[tag.kind])
            if tag.length != count * dtype.itemsize:
                raise ValueError(f"{tag.length} bytes of samples do not fit {matrix.shape}")
            step = _PIECE_BYTES // dtype.itemsize
            for start in range(0, count, step):
                piece = part[start : start + step]
                piece[:] = np.frombuffer(source.read(len(piece) * dtype.itemsize), dtype)
            source.skip_to(tag.end)
        source.verify_checksum()
    return samples.reshape(matrix.shape, order="F")


def matlab_variables(path: Path) -> dict[str, Variable]:
    """Return the arrays of a file by name. A struct's fields are named as in data.kspace.

    Raises:
        Exception: The file is damaged. Call this within `reading_arrays`.
    """
    variables = {}
    with path.open("rb") as file:
        order = _BYTE_ORDERS.get(file.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :])
        if order is None:
            raise ValueError("its header does not state a byte order")
        offset, file_bytes = _HEADER_BYTES, path.stat().st_size
        while offset < file_bytes:
            source = _Source(file, offset, order)
            for matrix in _matrices(source, _read_tag(source, source.end), ()):
                read = read_by_loading(matrix.shape, partial(_load, path, offset, order, matrix))
                variables[matrix.name] = Variable(matrix.shape, matrix.is_complex, read)
            offset = source.next_offset
    return variables
