"""Acquisitions in blocks, so that they are read, sorted and transformed as arrays."""

import ctypes
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.mrd import flags

HEAD_BYTES = ctypes.sizeof(ismrmrd.AcquisitionHeader)
_IDX = ismrmrd.AcquisitionHeader.idx.offset
_COUNTERS = struct.Struct(f"<{_IDX}x3H{HEAD_BYTES - _IDX - 6}x")


def _bits(flag_bits: int, fields: str, counters: str) -> NDArray[np.uint32]:
    """Return the words of a header in which only these flags, fields and counters are set."""
    raw = np.zeros(HEAD_BYTES, np.uint8)
    head = raw.view(acquisition_header_dtype)
    head["flags"] = flag_bits
    for record, names in ((head, fields), (head["idx"], counters)):
        for name in names.split():
            record[name].view(np.uint8)[:] = 0xFF
    return raw.view(np.uint32)


_BLOCK = _bits(flags.NOISE, "number_of_samples active_channels trajectory_dimensions", "repetition")
_RUN = _bits(
    flags.MEANINGFUL,
    "discard_pre discard_post center_sample encoding_space_ref sample_time_us",
    "slice contrast phase set",
)
_TRAIN = _RUN & ~_bits(flags.REVERSE, "", "")
_BLOCK_BITS = int.from_bytes(_BLOCK.tobytes(), "little")


def _alike(heads: bytes, bits: NDArray[np.uint32], *others: Ints) -> list[slice]:
    words, used = np.frombuffer(heads, np.uint32).reshape(-1, len(bits)), bits.nonzero()[0]
    forms = np.column_stack([words[:, used] & bits[used], *others])
    changes = (forms[1:] != forms[:-1]).any(axis=1).nonzero()[0] + 1
    return [slice(*ends) for ends in pairwise([0, *changes.tolist(), len(words)])]


def block_rows(heads: bytes, *others: Ints) -> list[slice]:
    """Split the lines that have these headers into blocks, also where (line,) `others` change."""
    return _alike(heads, _BLOCK, *others)


def block_form(head: bytes) -> int:
    """Return what a line's header must share with the others in its block."""
    return int.from_bytes(head, "little") & _BLOCK_BITS


@dataclass(eq=False, slots=True)
class Block:
    """Consecutive acquisitions of one shape and one repetition, all of them noise or none."""

    heads: bytes
    """Their headers, as on the wire."""
    data: Complexes
    """(line, coil, sample)."""
    traj: Reals
    """(line, sample, column)."""

    @classmethod
    def of(cls, line: ismrmrd.Acquisition) -> "Block":
        """Return a block of one line."""
        return cls(head_bytes(line), line.data[None], line.traj[None])

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: slice) -> "Block":
        start, stop, _ = rows.indices(len(self))
        heads = self.heads[start * HEAD_BYTES : stop * HEAD_BYTES]
        return Block(heads, self.data[rows], self.traj[rows])

    def head(self, row: int = 0) -> ismrmrd.AcquisitionHeader:
        """Return a copy of one line's header."""
        return ismrmrd.AcquisitionHeader.from_buffer_copy(self.heads, row % len(self) * HEAD_BYTES)

    def counters(self) -> Iterator[tuple[int, int, int]]:
        """Yield each line's y, z and average."""
        return _COUNTERS.iter_unpack(self.heads)

    def flagged(self, flag_bits: int) -> Bools:
        """Mark the lines that have any of these flags, (line,)."""
        heads = np.frombuffer(self.heads, acquisition_header_dtype)
        return heads["flags"] & np.uint64(flag_bits) > 0

    def runs(self, alternating: bool = False) -> list["Block"]:
        """Split it into runs, whose lines differ in nothing that matters but their `counters`.

        With `alternating`, they may differ in their polarity too, so an echo train stays whole.
        """
        bits = _TRAIN if alternating else _RUN
        return [self] if len(self) == 1 else [self[rows] for rows in _alike(self.heads, bits)]

    def acquisitions(self) -> Iterator[ismrmrd.Acquisition]:
        """Yield copies of the lines, which do not keep the block in memory."""
        for row, (data, traj) in enumerate(zip(self.data, self.traj, strict=True)):
            yield ismrmrd.Acquisition(self.head(row), data.copy(), traj.copy())


Message: TypeAlias = Block | ismrmrd.Acquisition | ismrmrd.Waveform
"""What a scan consists of."""


def head_bytes(message: ismrmrd.Acquisition | ismrmrd.Waveform | ismrmrd.Image) -> bytes:
    """Return a message's header. `getHead` takes longer than all the sorting of a line."""
    return bytes(message._head)


def line_count(message: object) -> int:
    """Return the number of acquisitions in any message."""
    return len(message) if isinstance(message, Block) else isinstance(message, ismrmrd.Acquisition)


def singly(messages: Iterable[Message]) -> Iterator[ismrmrd.Acquisition | ismrmrd.Waveform]:
    """Yield the acquisitions and waveforms one by one."""
    for message in messages:
        yield from message.acquisitions() if isinstance(message, Block) else [message]
