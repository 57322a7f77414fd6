"""Sort a simultaneous multi-slice scan, whose references may share the first image's counters."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from exact_grappa.assembly.sorter import Finished, Sorter
from exact_grappa.assembly.volume import Lost, VolumeKey
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Ints
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import ScanHeader

_NOT_IMAGING = flags.NOISE | flags.NOT_IMAGE_DATA | flags.CALIBRATION_ONLY
_RUN_OVERHEAD = 1024


def _imaging_lines(run: Block) -> int:
    bits = (head := run.head()).flags
    if bits & flags.CALIBRATION_AND_IMAGING:
        bits &= ~flags.CALIBRATION_ONLY
    return 0 if bits & _NOT_IMAGING or head.encoding_space_ref or not run.data.size else len(run)


def _single_band_lines(slices: Ints) -> int:
    """Return how many lines, of these slice counters, precede collapsed ones; -1 if none do.

    The references give every slice the same number of lines. Collapsed lines add to only some.
    """
    counts = np.unique(slices, return_counts=True)[1]
    end = int(counts.min() * len(counts))
    opening = np.unique(slices[:end], return_counts=True)[1]
    is_even = len(opening) == len(counts) and opening.max() == counts.min()
    return end if is_even and 0 < 2 * len(np.unique(slices[end:])) <= len(counts) else -1


class MultibandSorter(Sorter):
    """Holds the first repetition back until it shows where its single-band lines end.

    Those are given as the repetition -1. A repetition is finished whole, with its references.
    """

    def __init__(self, header: ScanHeader, settings: Settings, buffer_limit: int) -> None:
        # Calibration lines show one slice, so they never join a collapsed image.
        encodings = tuple(replace(each, calibration_mode="separate") for each in header.encodings)
        super().__init__(replace(header, encodings=encodings), settings, buffer_limit)
        self._first: list[Block] | None = []
        """The runs from the first imaging line on. None once they are sorted."""
        self._references: list[Finished] = []

    def _add(self, run: Block) -> list[Finished]:
        if self._first is None or not (self._first or _imaging_lines(run)):
            return super()._add(run)
        repetition = run.head().idx.repetition
        if not self._first:
            self._repetition = repetition
        elif repetition != self._repetition and _imaging_lines(run):
            self._sort_the_first()
            return super()._add(run)
        self._reserve(None, run.data.nbytes + _RUN_OVERHEAD)
        self._first.append(run)
        return []

    def _sort_the_first(self) -> None:
        runs, self._first = self._first or [], None
        counts = [_imaging_lines(run) for run in runs]
        slices = np.repeat([run.head().idx.slice for run in runs], counts)
        flagged = {key.slice for key in self._open}
        left = _single_band_lines(slices) if runs and flagged <= set(slices.tolist()) else -1
        for count in counts:
            run = runs.pop(0)
            self._buffered -= run.data.nbytes + _RUN_OVERHEAD
            if 0 <= left < count:
                if left:
                    super()._add(run[:left])
                self._finish_references()
                run = run[left:]
            left -= count
            super()._add(run)

    def _finish_references(self) -> None:
        for item in self._finish_all(sorted(self._open)):
            if isinstance(item, Lost):
                raise item.error
            assert item.key is not None
            self._references.append(replace(item, key=item.key._replace(repetition=-1)))
        self._sent.clear()

    def _finish_all(self, keys: list[VolumeKey]) -> Iterator[Finished]:
        references, self._references = self._references, []
        return chain(references, filter(None, map(self._finish, keys)))

    def _match_slices(self) -> None:
        """Leave each reference at its own counter: collapsed lines have no one position."""

    def _finish_earlier(self, begun: VolumeKey) -> list[Finished]:
        previous, self._repetition = self._repetition, begun.repetition
        if self._settings.wait_for_close or begun.repetition <= previous:
            return []
        earlier = sorted(key for key in self._open if key.repetition < begun.repetition)
        return list(self._finish_all(earlier))

    def _sort_the_rest(self) -> None:
        super()._sort_the_rest()
        self._sort_the_first()

    def slices_without_image(self) -> list[int]:
        """Return none, since most slices have only their reference."""
        self._sort_the_rest()
        return []

    def close(self) -> Iterator[Finished]:
        """Finish everything that is left."""
        self._sort_the_rest()
        return self._finish_all(sorted(self._open))
