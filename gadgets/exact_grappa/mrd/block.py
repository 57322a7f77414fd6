"""Readout lines in blocks, so that they are read, sorted and transformed as arrays.

ISMRMRD gives each line, or acquisition, as an object of its own. Handling a scan that way costs
more time in Python than the lines' FFTs do. So the readers of files and connections join
consecutive lines into a `Block`, and assembly splits each block into runs.

- The lines of a *block* have one shape and one repetition, and are all noise or all not noise.
- The lines of a *run* also share their flags, readout, slice, contrast, phase and set. They belong
  to one volume and take the same treatment, but each has its own ky, kz and average.
"""

import ctypes
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.mrd import flags

HEAD_BYTES = ctypes.sizeof(ismrmrd.AcquisitionHeader)
"""The size of one line's header, in memory and on the wire."""

HeadRecords = NDArray[Any]
"""The headers of some lines as NumPy records, (line,), with ISMRMRD's names for the fields."""

_COUNTERS_OFFSET = ismrmrd.AcquisitionHeader.idx.offset
_KY_KZ_AVERAGE = struct.Struct(f"<{_COUNTERS_OFFSET}x3H{HEAD_BYTES - _COUNTERS_OFFSET - 6}x")
"""Picks the first three counters, of two bytes each, out of a whole header."""


def _header_mask(
    flag_bits: int, fields: tuple[str, ...] = (), counters: tuple[str, ...] = ()
) -> NDArray[np.uint32]:
    """Return a header, as 32-bit words, with ones in only these flags, fields and counters."""
    raw = np.zeros(HEAD_BYTES, np.uint8)
    head = raw.view(acquisition_header_dtype)
    head["flags"] = flag_bits
    for field in fields:
        head[field].view(np.uint8)[:] = 0xFF
    for counter in counters:
        head["idx"][counter].view(np.uint8)[:] = 0xFF
    return raw.view(np.uint32)


_SHARED_IN_BLOCK = _header_mask(
    flags.NOISE,
    fields=("number_of_samples", "active_channels", "trajectory_dimensions"),
    counters=("repetition",),
)
"""The bits of the header in which the lines of a block agree."""
_SHARED_IN_BLOCK_AS_INT = int.from_bytes(_SHARED_IN_BLOCK.tobytes(), "little")
"""The same mask as one integer, which is quicker to apply to a single header."""
_SHARED_IN_RUN = _header_mask(
    flags.MEANINGFUL,
    fields=("discard_pre", "discard_post", "center_sample", "encoding_space_ref", "sample_time_us"),
    counters=("slice", "contrast", "phase", "set"),
)
"""The further bits in which the lines of a run agree."""
_SHARED_IN_ECHO_TRAIN = _SHARED_IN_RUN & ~_header_mask(flags.REVERSE)
"""As for a run, but the readout's polarity may alternate."""


def _split_at_changes(heads: bytes, mask: NDArray[np.uint32], *columns: Ints) -> list[slice]:
    """Split lines wherever a masked bit of the header, or a value in a (line,) column, changes."""
    words = np.frombuffer(heads, np.uint32).reshape(-1, len(mask))
    masked_words = np.flatnonzero(mask)
    compared = np.column_stack([words[:, masked_words] & mask[masked_words], *columns])
    differs_from_previous = (compared[1:] != compared[:-1]).any(axis=1)
    starts = np.flatnonzero(differs_from_previous) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *starts.tolist(), len(words)])]


def block_rows(heads: bytes, *columns: Ints) -> list[slice]:
    """Split consecutive lines into blocks, and return the rows of each block.

    Args:
        heads: The lines' headers, one after the other.
        columns: Further values that the lines of a block must share, each (line,).
    """
    return _split_at_changes(heads, _SHARED_IN_BLOCK, *columns)


def head_records(heads: bytes) -> HeadRecords:
    """Return a read-only view of some lines' headers, which are given one after the other."""
    return np.frombuffer(heads, acquisition_header_dtype)


def block_form(head: bytes) -> int:
    """Return a key that is equal for the headers of two lines if they may share a block."""
    return int.from_bytes(head, "little") & _SHARED_IN_BLOCK_AS_INT


@dataclass(eq=False, slots=True)
class Block:
    """Consecutive lines of one shape and one repetition, all of them noise or none.

    Attributes:
        heads: The lines' headers one after the other, as on the wire, `HEAD_BYTES` each.
        data: The samples, (line, coil, sample).
        traj: The stored trajectory, (line, sample, column). Most scans have no columns.
    """

    heads: bytes
    data: Complexes
    traj: Reals

    @classmethod
    def of(cls, line: ismrmrd.Acquisition) -> "Block":
        """Return a block of one line, which shares that line's samples."""
        return cls(head_bytes(line), line.data[None], line.traj[None])

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: slice) -> "Block":
        """Return consecutive lines, as a view of the samples. The slice must have no step."""
        start, stop, _ = rows.indices(len(self))
        heads = self.heads[start * HEAD_BYTES : stop * HEAD_BYTES]
        return Block(heads, self.data[rows], self.traj[rows])

    def head(self, row: int = 0) -> ismrmrd.AcquisitionHeader:
        """Return a copy of one line's header. A negative row counts from the end."""
        offset = (row % len(self)) * HEAD_BYTES
        return ismrmrd.AcquisitionHeader.from_buffer_copy(self.heads, offset)

    def combined_head(self) -> ismrmrd.AcquisitionHeader:
        """Return the bitwise OR of the headers: a flag or counter is 0 only if it is in all."""
        if len(self) == 1:
            return self.head()
        words = np.frombuffer(self.heads, np.uint32).reshape(len(self), -1)
        return ismrmrd.AcquisitionHeader.from_buffer_copy(np.bitwise_or.reduce(words).tobytes())

    def records(self) -> HeadRecords:
        """Return a read-only view of the lines' headers."""
        return head_records(self.heads)

    def counters(self) -> Iterator[tuple[int, int, int]]:
        """Yield each line's ky, kz and average counters."""
        return _KY_KZ_AVERAGE.iter_unpack(self.heads)

    def flagged(self, flag_bits: int) -> Bools:
        """Mark the lines that have any of the flags in a bit mask from `mrd.flags`, (line,)."""
        return (self.records()["flags"] & np.uint64(flag_bits)) > 0

    def runs(self, alternating: bool = False) -> list["Block"]:
        """Split the block into runs, whose lines are treated alike but for their `counters`.

        Args:
            alternating: Whether a run's lines may differ in the readout's polarity too. This keeps
                an EPI echo train whole.
        """
        if len(self) == 1:
            return [self]
        mask = _SHARED_IN_ECHO_TRAIN if alternating else _SHARED_IN_RUN
        return [self[rows] for rows in _split_at_changes(self.heads, mask)]

    def acquisitions(self) -> Iterator[ismrmrd.Acquisition]:
        """Yield copies of the lines, which do not keep the block in memory."""
        for row, (data, traj) in enumerate(zip(self.data, self.traj, strict=True)):
            yield ismrmrd.Acquisition(self.head(row), data.copy(), traj.copy())


ScanMessage: TypeAlias = Block | ismrmrd.Acquisition | ismrmrd.Waveform
"""What follows the header of a raw scan: lines, in blocks or singly, and waveforms such as ECG."""


def as_block(message: object) -> object:
    """Return a single line as a block, and any other message as it is."""
    return Block.of(message) if isinstance(message, ismrmrd.Acquisition) else message


def head_bytes(message: ismrmrd.Acquisition | ismrmrd.Waveform | ismrmrd.Image) -> bytes:
    """Return a message's header as it is on the wire."""
    # The public `getHead` takes longer than all the sorting of a line.
    return bytes(message._head)


def line_count(message: object) -> int:
    """Return the number of readout lines in a message of any kind."""
    if isinstance(message, Block):
        return len(message)
    return 1 if isinstance(message, ismrmrd.Acquisition) else 0


def one_by_one(messages: Iterable[ScanMessage]) -> Iterator[ismrmrd.Acquisition | ismrmrd.Waveform]:
    """Yield the messages in order, with each block taken apart into its lines."""
    for message in messages:
        if isinstance(message, Block):
            yield from message.acquisitions()
        else:
            yield message
