"""Find where unflagged single-band references end, within the first repetition of a multiband scan.

Some sequences give the references no flag, and the same counters as the first collapsed volumes.
Only the whole repetition shows where they end, so its lines are held back until then. But such
references come first, and cover every slice. So while some slice has had only flagged lines, their
end is not yet reached, and nothing need be held back.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.collection.budget import BufferBudget
from exact_grappa.assembly.collection.collected import FinishedVolumes
from exact_grappa.core.arrays import Ints
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block

REFERENCE_REPETITION = -1
"""The repetition that such references are given, which puts them before every image."""

_RUN_OVERHEAD_BYTES = 1024
"""Charged for each held run besides its samples, so that tiny runs meet the buffer limit too."""


class EndOfReferences:
    """Stands in the stream of lines where the references end and the collapsed lines begin."""


def as_references(finished: FinishedVolumes) -> FinishedVolumes:
    """Give the volumes that were open at the `EndOfReferences` their own repetition."""
    volumes = (
        replace(volume, key=volume.key._replace(repetition=REFERENCE_REPETITION))
        for volume in finished.volumes
    )
    return replace(finished, volumes=deque(volumes))


def _is_image_or_calibration(run: Block) -> bool:
    return bool(run.data.size) and not run.head().flags & (flags.NOISE | flags.NOT_IMAGE_DATA)


def _imaging_line_count(run: Block) -> int:
    head = run.head()
    is_calibration = flags.is_calibration_only(head.flags) or head.encoding_space_ref
    return len(run) if _is_image_or_calibration(run) and not is_calibration else 0


def _reference_line_count(slices: Ints) -> int | None:
    """Return how many lines, of these (line,) slice counters, come before the collapsed ones.

    The references give every slice the same number of lines. The collapsed lines then add to at
    most half of the slices. Return None if the lines do not follow that pattern.
    """
    lines_per_slice = np.unique(slices, return_counts=True)[1]
    slice_count = len(lines_per_slice)
    end = int(lines_per_slice.min() * slice_count)
    opening = np.unique(slices[:end], return_counts=True)[1]
    opens_evenly = len(opening) == slice_count and opening.max() == lines_per_slice.min()
    collapsed_slices = len(np.unique(slices[end:]))
    return end if opens_evenly and 0 < 2 * collapsed_slices <= slice_count else None


def _released(
    passed: list[int], held: deque[Block], budget: BufferBudget
) -> Iterator[Block | EndOfReferences]:
    """Empty the held runs of the first repetition, and mark the end of any references in them.

    `passed` has the slice counter of each imaging line that came before them.
    """
    counts = [_imaging_line_count(run) for run in held]
    slices = np.repeat([run.head().idx.slice for run in held], counts)
    end = _reference_line_count(np.append(np.array(passed, int), slices)) if held else None
    lines_to_go = None if end is None else end - len(passed)
    for count in counts:
        run = held.popleft()
        budget.release(run.data.nbytes + _RUN_OVERHEAD_BYTES)
        if lines_to_go is not None and lines_to_go < count:
            if lines_to_go:
                yield run[:lines_to_go]
            yield EndOfReferences()
            run, lines_to_go = run[lines_to_go:], None
        elif lines_to_go is not None:
            lines_to_go -= count
        yield run


def with_end_of_references(
    runs: Iterable[Block], budget: BufferBudget
) -> Iterator[Block | EndOfReferences]:
    """Pass on the runs of a multiband scan, with a mark after any unflagged references."""
    remaining = iter(runs)
    held: deque[Block] = deque()
    passed: list[int] = []
    only_flagged: set[int] = set()  # If a slice stays so, the flagged lines are the references.
    repetition: int | None = None
    for run in remaining:
        count, counters = _imaging_line_count(run), run.head().idx
        if count and repetition not in (None, counters.repetition):
            yield from _released(passed, held, budget)
            yield run
            yield from remaining
            return
        if count:
            repetition = counters.repetition
            only_flagged.discard(counters.slice)
        elif repetition is None and _is_image_or_calibration(run):
            only_flagged.add(counters.slice)
        if repetition is None or only_flagged:
            passed += [counters.slice] * count
            yield run
        else:
            budget.reserve(run.data.nbytes + _RUN_OVERHEAD_BYTES)
            held.append(run)
    yield from _released(passed, held, budget)
