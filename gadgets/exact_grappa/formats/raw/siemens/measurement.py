"""Find the measurements of a .dat file, and walk through their lines."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_COILS, check_limit
from exact_grappa.formats.raw.siemens.definitions import (
    CHANNEL_HEAD,
    FILE_HEAD,
    VB_HEAD,
    VD_HEAD,
    mask,
)
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol

MAX_PROTOCOL_BYTES = 2**25
_MOST_BUFFERS = 64
_BATCH_LINES = 256
_END, _SYNCHRONOUS = mask("ACQEND"), mask("SYNCDATA")
_LENGTH_BITS = 2**25 - 1

Heads = NDArray[Any]
"""Records of `VB_HEAD` or `VD_HEAD`, (line,)."""


@dataclass(frozen=True)
class DatFile:
    """An open file, and its name for messages."""

    stream: BinaryIO
    name: str

    def damaged(self, how: str) -> ExactGrappaError:
        """Return the error for a fault in the file."""
        return ExactGrappaError(
            f"{self.name} is Siemens raw data that are cut short or damaged: {how}; copy or "
            "export the file again"
        )

    def read(self, offset: int, size: int) -> bytes:
        """Return a run of bytes."""
        self.stream.seek(offset)
        if len(found := self.stream.read(size)) < size:
            raise self.damaged(f"it ends before byte {offset + size:,}")
        return found


@dataclass(frozen=True, eq=False)
class DatMeasurement:
    """A protocol and its lines."""

    file: DatFile
    start: int
    end: int
    is_vb: bool
    end_is_stated: bool
    """If it is not, only the closing line shows that nothing was lost."""

    @cached_property
    def _protocol_bytes(self) -> int:
        (size,) = struct.unpack("<I", self.file.read(self.start, 4))
        if not 8 <= size <= self.end - self.start:
            raise self.file.damaged("a protocol does not fit in its measurement")
        check_limit(f"the size of a protocol in {self.file.name}", size, MAX_PROTOCOL_BYTES)
        return size

    @cached_property
    def protocol(self) -> SiemensProtocol:
        """Its parameters."""
        raw, buffers, at = self.file.read(self.start, self._protocol_bytes), {}, 8
        for _ in range(min(int.from_bytes(raw[4:8], "little"), _MOST_BUFFERS)):
            name = raw[at : at + 64].partition(b"\0")[0]
            start = at + len(name) + 5
            at = start + int.from_bytes(raw[start - 4 : start], "little")
            if at > len(raw):
                raise self.file.damaged("a protocol is unreadable")
            buffers[name.decode("latin-1")] = raw[start:at].decode("latin-1")
        return SiemensProtocol(buffers)

    @property
    def _head(self) -> np.dtype[Any]:
        return VB_HEAD if self.is_vb else VD_HEAD

    def _walk(self) -> Iterator[tuple[bytes, int]]:
        """Yield each line's head, and where its channels begin."""
        size, at = self._head.itemsize, self.start + self._protocol_bytes
        before, between = (0, size) if self.is_vb else (size, CHANNEL_HEAD.itemsize)
        # The length, and then the flags, the samples and the channels, which are neighbours.
        fields = struct.Struct("<I16xQHH" if self.is_vb else "<I36xQHH")
        while at + size <= self.end:
            length, bits, samples, channels = fields.unpack_from(head := self.file.read(at, size))
            if bits & _END:
                return
            if bits & _SYNCHRONOUS:  # Physiological signals and the like.
                length &= _LENGTH_BITS
            else:  # Its stated length may be that of several lines.
                check_limit(f"the number of channels in {self.file.name}", channels, MAX_COILS)
                length = before + channels * (between + 8 * samples) if channels * samples else 0
            if not size <= length <= self.end - at:
                raise self.file.damaged(f"the line at byte {at:,} is not whole")
            if not bits & _SYNCHRONOUS:
                yield head, at + before
            at += length
        if not self.end_is_stated:
            raise self.file.damaged("its closing line is missing")

    def batches(self) -> Iterator[tuple[Heads, NDArray[np.int64]]]:
        """Yield the heads of some lines at a time, and where their channels begin."""
        lines = self._walk()
        while batch := list(islice(lines, _BATCH_LINES)):
            heads, offsets = zip(*batch, strict=True)
            yield np.frombuffer(b"".join(heads), self._head), np.array(offsets, np.int64)

    def channels(self, offset: int, count: int, samples: int) -> NDArray[Any]:
        """Return a line's records of `head` and `samples`, (channel,)."""
        head = VB_HEAD if self.is_vb else CHANNEL_HEAD
        record = np.dtype([("head", head), ("samples", "<c8", (samples,))])
        return np.frombuffer(self.file.read(offset, count * record.itemsize), record)


def find_measurements(file: DatFile) -> list[DatMeasurement]:
    """Return a file's measurements, in the order in which they were made."""
    size = file.stream.seek(0, 2)
    if file.read(8, 4).isalpha() and any(file.read(0, 4)):  # The name of a protocol's first text.
        return [DatMeasurement(file, 0, size, is_vb=True, end_is_stated=False)]
    table = np.frombuffer(file.read(0, FILE_HEAD.itemsize), FILE_HEAD)[0]
    found = []
    for entry in table["entry"][: table["hdr"]["count_"]]:
        start, length = int(entry["off_"]), int(entry["len_"])
        if start < FILE_HEAD.itemsize or start + max(length, 1) > size:
            raise file.damaged(f"it has {size:,} bytes, and a measurement lies outside them")
        end = start + length if length else size
        found.append(DatMeasurement(file, start, end, is_vb=False, end_is_stated=bool(length)))
    return found
