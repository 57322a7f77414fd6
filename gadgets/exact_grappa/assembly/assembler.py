"""Assemble the volumes of a whole scan, side by side, and hold each against the others."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import numpy as np

from exact_grappa.assembly.assemble import Assembled, assemble, learn_conventions
from exact_grappa.assembly.collection.collected import LateLines, VolumeLines
from exact_grappa.assembly.coverage import Coverage
from exact_grappa.assembly.hybrid_lines import fingerprints_of
from exact_grappa.assembly.line import counters_of
from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.multiband.polarity import with_polarity_of_references
from exact_grappa.assembly.multiband.separation import SliceSeparation
from exact_grappa.assembly.multiband.unstated import UnstatedMultiband
from exact_grappa.assembly.steps.draft import Conventions
from exact_grappa.assembly.volume import LostVolume, Outcome, Volume, VolumeError, VolumeKey
from exact_grappa.common.diagnostics import Diagnostic, Report, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.common.threads import in_parallel, width_for
from exact_grappa.core.arrays import Ints
from exact_grappa.mrd.header import ScanHeader

_ROUNDS_AT_ONCE = 4
"""Small volumes are handed to the threads this many rounds at a time, so that few threads stand
idle at the end, while the first results still come early."""


def volumes_at_once(coils: int, shape: tuple[int, ...]) -> int:
    """Return how many volumes of this size to work on together. Large ones go one by one."""
    width = width_for(8 * coils * math.prod(shape))
    return 1 if width == 1 else _ROUNDS_AT_ONCE * width


def _repetition_of(outcome: Outcome) -> int:
    assert outcome.key
    return outcome.key.repetition


class Assembler:
    """Turns the finished volumes of one scan into outcomes, in order.

    Attributes:
        conventions: What the volumes so far have settled for the whole scan.
    """

    def __init__(
        self,
        header: ScanHeader,
        settings: Settings,
        name: Callable[[VolumeKey], str],
        report: Report,
    ) -> None:
        """`name` gives the name of a volume for a message."""
        self.conventions = Conventions()
        self._header, self._settings, self._name, self._report = header, settings, name, report
        self._coverage = Coverage(any(max(e.acceleration) > 1 for e in header.encodings[:1]))
        self._separation: SliceSeparation | None = None
        if multiband_factor(header, settings) > 1:
            self._separation = SliceSeparation(header, settings, report)
        self._unstated: UnstatedMultiband | None = None
        is_2d = all(encoding.is_2d for encoding in header.encodings[:1])
        if self._separation is None and settings.multiband is None and is_2d:
            self._unstated = UnstatedMultiband()
        self._fingerprints: dict[VolumeKey, Ints] = {}
        self._dropped_zeros = self._dropped_copies = 0

    def outcomes(self, finished: deque[VolumeLines], coils: int) -> Iterator[Outcome]:
        """Take the volumes out of `finished`, and yield what becomes of each.

        A multiband volume gives one volume for each of its slices.
        """
        if self._separation:
            self.conventions = with_polarity_of_references(self.conventions, finished)
        self.conventions = learn_conventions(self.conventions, finished)
        outcomes = self._assembled(finished, coils)
        if self._separation is None:
            yield from self._checked(outcomes)
            for diagnostic in self._unstated.warnings() if self._unstated else []:
                self._report(diagnostic)
            return
        for _, repetition in groupby(outcomes, _repetition_of):
            collapsed = self._separation.references.take_from(list(repetition))
            yield from self._separation.slices_of(list(self._checked(collapsed)))

    def _assembled(self, finished: deque[VolumeLines], coils: int) -> Iterator[Outcome]:
        def assemble_one(lines: VolumeLines) -> tuple[VolumeKey, Assembled]:
            return lines.key, assemble(lines, self.conventions, self._settings.support)

        while finished:
            count = volumes_at_once(coils, self._header.encodings[0].recon.matrix)
            batch = [finished.popleft() for _ in range(min(count, len(finished)))]
            results = deque(in_parallel("assembly", assemble_one, batch))
            del batch  # The collected lines are no longer needed.
            while results:
                yield from self._recorded(*results.popleft())

    def _recorded(self, key: VolumeKey, assembled: Assembled) -> tuple[Outcome, ...]:
        self._fingerprints[key] = assembled.fingerprints
        self._dropped_zeros += assembled.dropped_zeros
        self._dropped_copies += assembled.dropped_copies
        for diagnostic in assembled.warnings:
            self._report(diagnostic)
        if self._unstated:
            for outcome in assembled.outcomes:
                self._unstated.watch(outcome)
        return assembled.outcomes

    def _checked(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """Name the volumes that lack lines, and leave out those that lack too many."""
        for outcome in outcomes:
            try:
                if isinstance(outcome, Volume):
                    for key, fault in self._coverage.check(outcome):
                        text = f"is incomplete: {fault}"
                        self._report(warning("volume-incomplete", text, self._name(key)))
            except VolumeError as error:
                assert isinstance(outcome, Volume)
                yield LostVolume(outcome.key, error.with_traceback(None))
                if outcome.acs and outcome.acs.kind == "separate":
                    yield outcome.acs  # It still serves the other volumes of its slice.
            else:
                yield outcome
            del outcome  # A volume must not stay in memory while the next one is assembled.

    def check_late_lines(self, late: LateLines) -> None:
        """Refuse lines for a volume that was handed on, unless they are copies of its own."""
        records, (samples,), _ = late.piece
        fingerprints = fingerprints_of(samples, counters_of(records))
        if not np.isin(fingerprints, self._fingerprints.get(late.key, [])).all():
            raise ExactGrappaError(
                f"a line arrived for a volume that was already sent ({self._name(late.key)}); "
                "set wait_for_close=true to keep every volume until the scan ends"
            )
        self._dropped_copies += len(records)

    def close(self) -> None:
        """Refuse a multiband scan that has ended with nothing to separate."""
        if self._separation:
            self._separation.references.check_has_collapsed()

    def notes(self) -> Iterator[Diagnostic]:
        """Say what the scan stored, but did not acquire."""
        if self._dropped_zeros:
            yield note("zero-lines", f"{self._dropped_zeros} lines of zeros count as not acquired")
        if self.conventions.has_zero_ends:
            yield note("zero-ends", "zeros at the ends of the readout count as not acquired")
        if self._dropped_copies:
            text = f"{self._dropped_copies} lines are exact copies, and count once"
            yield note("copied-lines", text)
