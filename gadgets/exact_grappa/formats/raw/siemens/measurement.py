"""Find the measurements in a .dat file, and walk through their lines.

A VB file is one measurement. From VD on, a file begins with a table of several: any adjustments,
and then the scan. Each measurement is its protocol, followed by its lines and a closing line.
Nothing indexes the lines, so each is found from the size of the one before.

This module knows where things are in the file. What they mean is left to the modules above it.
"""

import io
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
    Heads,
    flag_bit,
)
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol

MAX_PROTOCOL_BYTES = 2**25
"""A protocol is held in memory whole, so a larger one is refused. Real ones are around 1 MB."""
_PROTOCOL_PREFIX_BYTES = 8
"""A protocol begins with its size and the number of its buffers, in four bytes each."""
_MOST_BUFFERS = 64
_MOST_BUFFER_NAME_BYTES = 64
"""These two bound the work on a damaged protocol. A real one has a few buffers with short names."""
_BATCH_LINES = 256
"""The heads that are handled as one array. More would need fewer NumPy calls, and more memory."""

_CLOSING_LINE = flag_bit("ACQEND")
_SYNC_DATA = flag_bit("SYNCDATA")
"""Marks a packet among the lines that has no k-space, such as one of physiological signals."""
_LENGTH_BITS = 2**25 - 1
"""The bits of a head's first word that are the packet's length. The others are flags."""
# What the walk needs of a head: the first word, the flags, the samples and the channels.
_VB_SIZE_FIELDS = struct.Struct("<I16xQHH")
_VD_SIZE_FIELDS = struct.Struct("<I36xQHH")


@dataclass(frozen=True)
class DatFile:
    """An open .dat file, and what error messages call it."""

    stream: BinaryIO
    label: str

    def damaged(self, how: str) -> ExactGrappaError:
        """Return the error to raise for a fault in the file. `how` describes the fault."""
        return ExactGrappaError(
            f"{self.label} is Siemens raw data that are cut short or damaged: {how}; copy or "
            "export the file again"
        )

    def read(self, offset: int, size: int) -> bytes:
        """Return exactly `size` bytes, or refuse the file as cut short."""
        self.stream.seek(offset)
        raw = self.stream.read(size)
        if len(raw) < size:
            raise self.damaged(f"it ends before byte {offset + size:,}")
        return raw


@dataclass(frozen=True, eq=False)
class DatMeasurement:
    """One measurement in a .dat file: a protocol and its lines. They are read on demand.

    Attributes:
        file: The file that holds the measurement.
        start: The offset of its first byte.
        end: The offset just after its last byte.
        is_vb: Whether it has the layout of VB, and not that of VD and later.
        end_is_stated: Whether the file's table gives `end`. Otherwise `end` is the end of the
            file, and only the closing line shows that nothing was lost.
    """

    file: DatFile
    start: int
    end: int
    is_vb: bool
    end_is_stated: bool

    @cached_property
    def _protocol_bytes(self) -> int:
        size = int.from_bytes(self.file.read(self.start, 4), "little")
        if not _PROTOCOL_PREFIX_BYTES <= size <= self.end - self.start:
            raise self.file.damaged("a protocol does not fit in its measurement")
        check_limit(f"the size of a protocol in {self.file.label}", size, MAX_PROTOCOL_BYTES)
        return size

    @cached_property
    def protocol(self) -> SiemensProtocol:
        """The measurement's parameters."""
        raw = self.file.read(self.start, self._protocol_bytes)
        _, buffer_count = struct.unpack_from("<II", raw)
        buffers = {}
        position = _PROTOCOL_PREFIX_BYTES
        # Each buffer is its name, a NUL, its size in four bytes, and its text.
        for _ in range(min(buffer_count, _MOST_BUFFERS)):
            name, _, _ = raw[position : position + _MOST_BUFFER_NAME_BYTES].partition(b"\0")
            size_start = position + len(name) + 1
            text_start = size_start + 4
            position = text_start + int.from_bytes(raw[size_start:text_start], "little")
            if position > len(raw):
                raise self.file.damaged("a protocol is unreadable")
            buffers[name.decode("latin-1")] = raw[text_start:position].decode("latin-1")
        return SiemensProtocol(buffers)

    @property
    def uid(self) -> int:
        """The number by which the scanner and other measurements refer to this one."""
        return self.protocol.integer("MeasUID")

    def batches(self) -> Iterator[tuple[Heads, NDArray[np.int64]]]:
        """Walk through the lines from the first, without reading their samples.

        Yields:
            The heads of a batch of lines, and each line's offset for `channels`. Both are (line,).
        """
        head_type = VB_HEAD if self.is_vb else VD_HEAD
        lines = self._walk()
        while batch := list(islice(lines, _BATCH_LINES)):
            heads, offsets = zip(*batch, strict=True)
            yield np.frombuffer(b"".join(heads), head_type), np.array(offsets, np.int64)

    def _walk(self) -> Iterator[tuple[bytes, int]]:
        """Yield each line's head, and the offset at which its channels begin."""
        if self.is_vb:  # The line's head is that of its first channel.
            head_bytes, size_fields = VB_HEAD.itemsize, _VB_SIZE_FIELDS
            before_channels, channel_head_bytes = 0, VB_HEAD.itemsize
        else:
            head_bytes, size_fields = VD_HEAD.itemsize, _VD_SIZE_FIELDS
            before_channels, channel_head_bytes = VD_HEAD.itemsize, CHANNEL_HEAD.itemsize
        position = self.start + self._protocol_bytes
        while position + head_bytes <= self.end:
            head = self.file.read(position, head_bytes)
            first_word, flag_bits, samples, channels = size_fields.unpack_from(head)
            if flag_bits & _CLOSING_LINE:
                return
            is_line = not flag_bits & _SYNC_DATA
            if is_line:  # A line's stated length may be that of several, so it is worked out.
                check_limit(f"the number of channels in {self.file.label}", channels, MAX_COILS)
                length = before_channels + channels * (channel_head_bytes + 8 * samples)
            else:
                length = first_word & _LENGTH_BITS
            is_empty_line = is_line and channels * samples == 0
            if is_empty_line or not head_bytes <= length <= self.end - position:
                raise self.file.damaged(f"the line at byte {position:,} is not whole")
            if is_line:
                yield head, position + before_channels
            position += length
        if not self.end_is_stated:
            raise self.file.damaged("its closing line is missing")

    def channels(self, offset: int, count: int, samples: int) -> NDArray[Any]:
        """Read one line.

        Args:
            offset: The line's offset, from `batches`.
            count: The number of its channels.
            samples: The number of samples in each channel.

        Returns:
            Read-only records, (channel,), with the fields `head` and `samples`.
        """
        head_type = VB_HEAD if self.is_vb else CHANNEL_HEAD
        record = np.dtype([("head", head_type), ("samples", "<c8", (samples,))])
        return np.frombuffer(self.file.read(offset, count * record.itemsize), record)


def find_measurements(file: DatFile) -> list[DatMeasurement]:
    """Return a file's measurements, in the order in which they were made."""
    file_bytes = file.stream.seek(0, io.SEEK_END)
    if _begins_with_protocol(file):
        return [DatMeasurement(file, 0, file_bytes, is_vb=True, end_is_stated=False)]
    (table,) = np.frombuffer(file.read(0, FILE_HEAD.itemsize), FILE_HEAD)
    measurements = []
    for entry in table["entry"][: table["hdr"]["count_"]]:
        start, length = int(entry["off_"]), int(entry["len_"])
        if start < FILE_HEAD.itemsize or start + max(length, 1) > file_bytes:
            raise file.damaged(f"it has {file_bytes:,} bytes, and a measurement lies outside them")
        end_is_stated = length > 0
        end = start + length if end_is_stated else file_bytes
        measurements.append(
            DatMeasurement(file, start, end, is_vb=False, end_is_stated=end_is_stated)
        )
    return measurements


def _begins_with_protocol(file: DatFile) -> bool:
    """Say whether a file begins with a size, a count and a buffer's name, as a VB file does."""
    has_buffer_name = file.read(_PROTOCOL_PREFIX_BYTES, 4).isalpha()
    return has_buffer_name and int.from_bytes(file.read(0, 4), "little") > 0
