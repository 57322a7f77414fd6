"""Note which flags and counters the acquisitions of a scan use, and warn of those not understood.

Every line of every scan passes through here. A block is looked at as a whole, and its lines singly
only if one of them has something that `flag_table.py` does not understand.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from exact_grappa.common.diagnostics import Report
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, as_block
from exact_grappa.mrd.flag_table import (
    CONVERTED_SIEMENS_COUNTERS,
    ISMRMRD_COUNTERS,
    ISMRMRD_FLAGS,
    Entry,
    Status,
    not_understood_warning,
)

_COUNTER_BITS = 16
"""A line's counters are handled as one integer, in which each has this many bits."""


def _masks(table: Mapping[str, Entry], width: int) -> dict[str, int]:
    """Return the bits that each entry has in an integer, if they follow each other in it."""
    return {name: (2**width - 1) << (width * place) for place, name in enumerate(table)}


class _Tally:
    """The use of either the flags or the counters, which each line gives as one integer."""

    def __init__(self, kind: str, table: Mapping[str, Entry], width: int) -> None:
        self._kind, self._table, self._masks = kind, table, _masks(table, width)
        self.used = 0
        self.to_warn_of = sum(
            self._masks[name]
            for name, entry in table.items()
            if entry.status is Status.NOT_UNDERSTOOD
        )

    def statuses(self) -> dict[str, Status]:
        return {name: self._table[name].status for name in self._names_in(self.used)}

    def warn_once(self, bits: int, report: Report) -> None:
        for name in self._names_in(bits & self.to_warn_of):
            self.to_warn_of &= ~self._masks[name]
            report(not_understood_warning(self._kind, name, self._table[name]))

    def _names_in(self, bits: int) -> list[str]:
        return [name for name, mask in self._masks.items() if bits & mask]


class FlagCensus:
    """The ISMRMRD flags and counters of one scan. A counter is in use if it is ever not 0."""

    def __init__(self, is_siemens: bool, report: Report) -> None:
        counters = CONVERTED_SIEMENS_COUNTERS if is_siemens else ISMRMRD_COUNTERS
        self._flags = _Tally("ISMRMRD's flag", ISMRMRD_FLAGS, width=1)
        self._counters = _Tally("a value in the counter", counters, _COUNTER_BITS)
        self._report = report

    def watch(self, messages: Iterable[object]) -> Iterator[object]:
        """Pass on the messages of a scan, with each single line as a block."""
        for message in map(as_block, messages):
            if isinstance(message, Block):
                self._add(message)
            yield message

    def used_flags(self) -> dict[str, Status]:
        """Return the status of each flag that a line has had so far."""
        return self._flags.statuses()

    def used_counters(self) -> dict[str, Status]:
        """Return the status of each counter that a line has used so far."""
        return self._counters.statuses()

    def _add(self, block: Block) -> None:
        head = block.combined_head()
        counter_bits = int.from_bytes(head.idx, "little")
        self._flags.used |= head.flags
        self._counters.used |= counter_bits
        if not (head.flags & self._flags.to_warn_of or counter_bits & self._counters.to_warn_of):
            return
        # Lines with the surface-coil flag count, since they may prove to be image data.
        for row in np.flatnonzero(~block.flagged(flags.NEVER_IN_IMAGE)).tolist():
            head = block.head(row)
            self._flags.warn_once(head.flags, self._report)
            self._counters.warn_once(int.from_bytes(head.idx, "little"), self._report)
