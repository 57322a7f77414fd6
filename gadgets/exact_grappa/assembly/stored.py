"""Samples that were stored but not acquired: zeros that stand for skipped ones, and copies."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.readout import Echo, Readout
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.kspace.lines import Lines

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_COMPARED_PLANES = 4
_ROUNDING = 1e-5


class Line(NamedTuple):
    """What is kept about a line besides its samples."""

    z: int
    y: int
    average: int
    """The raw counters."""
    flagged: bool
    """Whether it is flagged as calibration."""
    echo: Echo
    dwell: float
    shot: Shot | None = None
    number: int = 0
    """In EPI: its shot, and its place in the order of arrival."""


def probe(lines: Complexes, counters: Ints) -> tuple[Ints, Ints]:
    """Look at three samples of (line, coil, sample) data, and at the rest only if an end is zero.

    Return the zeros before and after a line's other samples, (line, 2), and a fingerprint of those
    three and of its (line, 2) counters. A line of zeros has all its samples on both sides.
    """
    count = lines.shape[2]
    three = np.empty((len(lines), 3, lines.shape[1]), np.complex64)
    for row, at in enumerate((0, -1, count // 2)):
        three[:, row] = lines[..., at]
    zeros = np.zeros((len(lines), 2), int)
    for index in np.flatnonzero((three[:, :2] == 0).all(axis=2).sum(axis=1)):
        present = np.flatnonzero(lines[index].any(axis=0))
        zeros[index] = (present[0], count - 1 - present[-1]) if len(present) else count
    samples = three.reshape(len(lines), -1).view(np.uint64)
    words = np.hstack([counters.astype(np.uint64), samples])
    return zeros, words @ np.full(words.shape[1], _MIXER).cumprod()


@dataclass(frozen=True, eq=False)
class Received:
    """Transformed lines at their raw counters."""

    lines: Lines
    records: list[Line]
    specimens: dict[int, Complexes]
    """The (coil, sample) data of some, by their index."""
    zeros: Ints
    fingerprints: Ints
    """As `probe` gives them."""

    @cached_property
    def blank(self) -> Bools:
        """Which lines are all zeros, (line,)."""
        if not self.zeros.any():
            return np.zeros(len(self.records), bool)
        return self.zeros[:, 0] == np.array([line.echo.samples for line in self.records])

    def variance(self, readout: Readout) -> Reals:
        """Return each line's noise in one plane, (line,)."""
        kinds = [line[4:6] for line in self.records]
        variance = {kind: readout.variance(*kind) for kind in set(kinds)}
        return np.array([variance[kind] for kind in kinds])

    def subset(self, keep: Bools) -> "Received":
        """Return the lines that (line,) `keep` marks."""
        if keep.all():
            return self
        new = np.cumsum(keep) - 1
        return Received(
            self.lines.subset(keep),
            list(compress(self.records, keep)),
            {int(new[index]): data for index, data in self.specimens.items() if keep[index]},
            self.zeros[keep],
            self.fingerprints[keep],
        )

    def trimmed(self) -> "Received":
        """Return the same lines, with echoes that leave out the zeros at their ends."""
        records, specimens = list(self.records), dict(self.specimens)
        for index in np.flatnonzero(self.zeros.any(axis=1) & ~self.blank).tolist():
            first, count, reverse = records[index].echo
            before, after = self.zeros[index].tolist()
            # No echo stops short of the centre.
            start, stop = max(0, min(before, -first)), min(count, max(count - after, 1 - first))
            echo = Echo(first + start, stop - start, reverse)
            records[index] = records[index]._replace(echo=echo)
            if index in specimens:
                specimens[index] = specimens[index][:, start:stop]
        return replace(self, records=records, specimens=specimens)

    def copies(self) -> Bools:
        """Mark the lines that repeat an earlier one exactly, (line,). Zeros are no copies."""
        if len(set(self.fingerprints.tolist())) == len(self.records):
            return np.zeros(len(self.records), bool)
        _, firsts, labels = np.unique(self.fingerprints, return_index=True, return_inverse=True)
        original = firsts[labels]
        alike = (original != np.arange(len(original))) & ~self.blank
        if alike.any():  # A difference in any one sample shows in every plane.
            some = self.lines.slab(slice(0, None, -(-self.lines.planes // _COMPARED_PLANES)))
            own, other = some[:, alike], some[:, original[alike]]
            alike[alike] = abs(own - other).max(axis=(0, 2)) <= _ROUNDING * abs(own).max((0, 2))
        return alike


class StoredLines:
    """Tells acquired samples from stored ones, by what a scan's first volume shows."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self.zero_lines: bool | None = None
        self.zero_ends = False

    def decide(self, *parts: Received) -> None:
        """Take the lines of a volume. The first settles whether the scan is zero-filled."""
        if self.zero_lines is None:
            blank = np.concatenate([part.blank for part in parts])
            self.zero_lines = bool(blank.any() and not blank.all())
            self.zero_ends = bool(np.concatenate([part.zeros for part in parts])[~blank].any())

    def acquired(self, received: Received, calibration_only: bool = False) -> Received:
        """Return what was acquired. Zeros calibrate nothing, in any scan."""
        blank = received.blank & bool(self.zero_lines or calibration_only)
        copies = received.copies()
        if (stored := blank | copies).any():
            self.dropped += Counter(zeros=int(blank.sum()), copies=int(copies.sum()))
            received = received.subset(~stored)
        return received.trimmed() if self.zero_ends or calibration_only else received
