"""Relabel the lines of a Siemens scan as they arrive.

Only the lines of a whole repetition show whether they hide images. So from the first sign of that,
the rest of the repetition is held back. The decision made then stands for the rest of the scan. A
scan that shows no such sign is passed on at once.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from exact_grappa.assembly.collection.budget import LINE_OVERHEAD_BYTES, BufferBudget
from exact_grappa.assembly.relabelling.rules import Relabelling, find_relabelling, is_imaging
from exact_grappa.common.diagnostics import Report
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, head_records
from exact_grappa.mrd.flag_table import FREE_COUNTERS
from exact_grappa.mrd.header import Encoding
from exact_grappa.mrd.siemens_header import SiemensHeader


def _is_scan_data(block: Block) -> bool:
    """Say whether a block has samples that are not noise."""
    return bool(block.data.size) and not block.head().flags & flags.NOISE


class Relabeller:
    """Looks for hidden images in one scan, and gives them their counters."""

    def __init__(
        self, siemens: SiemensHeader, encoding: Encoding, buffer_limit: int, report: Report
    ) -> None:
        """`buffer_limit` is the most k-space, in bytes, that may be held back."""
        self._siemens, self._encoding, self._report = siemens, encoding, report
        self._buffer_limit = buffer_limit
        self._budget = BufferBudget(buffer_limit)
        self._repetition: int | None = None
        """The highest repetition that an imaging line has had."""
        self._heads: list[bytes] = []
        """The headers of the lines since that repetition began, whether held or passed on."""
        self._held: deque[Block] = deque()
        self._uses_free_counter = False
        self._may_hide_echoes = siemens.echo_count > 1

    def relabelled(self, messages: Iterable[object]) -> Iterator[object]:
        """Pass on the messages of a scan, whose lines must be in blocks."""
        remaining = iter(messages)
        first_of_next: list[object] = []
        for message in remaining:
            if not isinstance(message, Block) or not _is_scan_data(message):
                yield message
                continue
            if self._begins_later_repetition(message):
                if self._held:
                    first_of_next.append(message)
                    break
                self._heads, self._budget = [], BufferBudget(self._buffer_limit)
            yield from self._take(message)
        if self._held:
            relabelling = self._decide()
            for message in chain(self._released(), first_of_next, remaining):
                if relabelling and isinstance(message, Block) and _is_scan_data(message):
                    yield replace(message, heads=relabelling.apply(message.records()).tobytes())
                else:
                    yield message

    def _begins_later_repetition(self, block: Block) -> bool:
        previous, repetition = self._repetition, block.head().idx.repetition
        if previous is not None and repetition <= previous:
            return False
        if not is_imaging(block.records()).any():
            return False
        self._repetition = repetition
        return previous is not None

    def _take(self, block: Block) -> Iterator[Block]:
        """Hold a block back if images may be hidden, and otherwise pass it on."""
        counters = block.combined_head().idx
        self._uses_free_counter |= any(counters.user[: len(FREE_COUNTERS)])
        self._may_hide_echoes &= counters.contrast == 0
        self._heads.append(block.heads)
        self._held.append(block)
        self._budget.reserve(block.data.nbytes + len(block) * LINE_OVERHEAD_BYTES)
        if not (self._uses_free_counter or self._may_hide_echoes):
            yield from self._released()

    def _released(self) -> Iterator[Block]:
        while self._held:
            self._budget.release(self._held[0].data.nbytes)
            yield self._held.popleft()

    def _decide(self) -> Relabelling:
        heads, self._heads = head_records(b"".join(self._heads)), []
        relabelling, diagnostics = find_relabelling(heads, self._siemens, self._encoding)
        for diagnostic in diagnostics:
            self._report(diagnostic)
        return relabelling
