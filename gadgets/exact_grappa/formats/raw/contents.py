"""`Scan`, the value that every reader of a raw format returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import ismrmrd

from exact_grappa.mrd.block import ScanMessage, one_by_one
from exact_grappa.mrd.header import ScanHeader


@dataclass(frozen=True)
class Scan:
    """An open raw scan. It is read once, through either `blocks` or `messages`.

    The lines are read only as they are asked for, so iterating may raise `ExactGrappaError`.

    Attributes:
        header: The scan's ISMRMRD header.
        blocks: The acquisitions, singly or in blocks as suits the reader, and the waveforms.
        count: The number of acquisitions and waveforms, for showing progress. It is None if that
            is not known in advance.
    """

    header: ScanHeader
    blocks: Iterator[ScanMessage]
    count: int | None

    @cached_property
    def messages(self) -> Iterator[ismrmrd.Acquisition | ismrmrd.Waveform]:
        """The acquisitions and waveforms, one by one."""
        return one_by_one(self.blocks)
