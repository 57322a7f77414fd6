"""Lines in hybrid space, together with what only their raw samples could tell.

Raw samples are let go as soon as they are transformed along the readout, since oversampling doubles
their size. So whatever later steps need to know about them is noted here, in the same pass: zeros
at their ends, a fingerprint that exposes copies, and the course of a stored trajectory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress, groupby
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.line import Line, counters_of
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.tracks import straight_tracks
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.kspace.lines import Lines

_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, the usual factor of a multiplicative hash."""
_SMALL_RUN_BYTES = 2**20
"""Separates runs that are quicker to copy into one array than to transform one by one, from those
that are transformed where they lie. A transform's Python takes about as long as such a copy."""


class RawPiece(NamedTuple):
    """Lines with one echo that are transformed together.

    Attributes:
        records: The record of each line.
        runs: Their samples in ascending frequency, as arrays of (some lines, coil, sample).
        trajectories: The stored (sample, column) coordinates of each line, or None.
    """

    records: Sequence[Line]
    runs: Sequence[Complexes]
    trajectories: Sequence[Reals | None]


@dataclass(frozen=True, eq=False)
class HybridLines:
    """Transformed lines. Their positions are still the scanner's counters, and may recur.

    Attributes:
        lines: The samples in hybrid space.
        records: The record of each line.
        end_zeros: (line, 2): the number of raw samples before and after the others that are zero
            in every coil. A line of zeros has all its samples on both sides.
        fingerprints: (line,): equal for exact copies of a line, and almost never otherwise.
        tracks: (line, 2, 3): the stored trajectory, as `straight_tracks` gives it.
    """

    lines: Lines
    records: tuple[Line, ...]
    end_zeros: Ints
    fingerprints: Ints
    tracks: Reals

    @classmethod
    def of(cls, piece: RawPiece, readout: Readout, is_2d: bool) -> "HybridLines":
        """Transform a piece of raw lines."""
        echo, counters = piece.records[0].echo, counters_of(piece.records)
        # Ramp samples are placed by the timing, which the first line's trajectory has confirmed.
        trajectories = [None] * len(counters) if readout.ramps else piece.trajectories
        tracks = straight_tracks(trajectories, echo, is_2d)
        planes = np.empty((readout.planes, len(counters), piece.runs[0].shape[1]), np.complex64)
        end_zeros, fingerprints = np.empty(counters.shape, int), np.empty(len(counters), np.uint64)
        stop = 0
        for samples in _with_small_ones_joined(piece.runs):
            rows = slice(stop, stop + len(samples))
            transform(readout, echo, samples, out=planes[:, rows])
            end_zeros[rows] = _end_zeros(samples)
            fingerprints[rows] = fingerprints_of(samples, counters[rows])
            stop = rows.stop
        lines = Lines(counters, (planes,))
        return cls(lines, tuple(piece.records), end_zeros, fingerprints, tracks)

    @classmethod
    def joined(cls, parts: Sequence["HybridLines"]) -> "HybridLines":
        """Put sets of lines one after the other, without copying their samples."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            no_pairs = np.zeros((0, 2), int)
            no_lines = Lines(no_pairs, ())
            return cls(no_lines, (), no_pairs, np.zeros(0, np.uint64), np.zeros((0, 2, 3)))
        counters = np.concatenate([part.counters for part in parts])
        pieces = tuple(chain.from_iterable(part.lines.pieces for part in parts))
        return cls(
            Lines(counters, pieces),
            tuple(chain.from_iterable(part.records for part in parts)),
            np.concatenate([part.end_zeros for part in parts]),
            np.concatenate([part.fingerprints for part in parts]),
            np.concatenate([part.tracks for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.records)

    @property
    def counters(self) -> Ints:
        """The (z, y) counters of each line, (line, 2)."""
        return self.lines.positions

    @property
    def is_blank(self) -> Bools:
        """Which lines are zeros throughout, (line,)."""
        if not self.end_zeros.any():
            return np.zeros(len(self), bool)
        return self.end_zeros[:, 0] == np.array([line.echo.samples for line in self.records])

    def subset(self, keep: Bools) -> "HybridLines":
        """Return the lines that the (line,) array `keep` marks."""
        if keep.all():
            return self
        return HybridLines(
            self.lines.subset(keep),
            tuple(compress(self.records, keep)),
            self.end_zeros[keep],
            self.fingerprints[keep],
            self.tracks[keep],
        )

    def turned(self, phase: Reals) -> "HybridLines":
        """Return the lines with a (line, x) or (line, 1) phase added in all coils, in radians."""
        angles = np.ascontiguousarray(phase.T, np.float32)
        factors = np.cos(angles) + 1j * np.sin(angles)  # Several times quicker than a complex exp.
        pieces = (piece * factors[:, rows, None] for piece, rows in self.lines.pieces_with_rows())
        return replace(self, lines=Lines(self.counters, tuple(pieces)))


def _with_small_ones_joined(runs: Sequence[Complexes]) -> Iterator[Complexes]:
    """Yield the (line, coil, sample) runs in order, with neighbouring small ones as one array."""
    for is_small, group in groupby(runs, lambda run: run.nbytes < _SMALL_RUN_BYTES):
        neighbours = list(group)
        if is_small and len(neighbours) > 1:
            yield np.concatenate(neighbours)
        else:
            yield from neighbours


def turned_together(parts: Sequence[HybridLines], phase: Reals) -> list[HybridLines]:
    """Add a (line, x) phase to sets of lines. Its rows are those of the sets, one after another."""
    phases = np.split(phase, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    return [part.turned(own) for part, own in zip(parts, phases, strict=True)]


def fingerprints_of(samples: Complexes, counters: Ints) -> Ints:
    """Hash the (line, 2) counters and three of the (line, coil, sample) samples of each line."""
    three = np.ascontiguousarray(samples[..., [0, -1, samples.shape[2] // 2]], np.complex64)
    words = np.hstack([counters.astype(np.uint64), three.reshape(len(three), -1).view(np.uint64)])
    return words @ np.full(words.shape[1], _HASH_FACTOR).cumprod()


def _end_zeros(samples: Complexes) -> Ints:
    """Count the zeros at both ends of (line, coil, sample) data, (line, 2)."""
    count = samples.shape[2]
    zeros = np.zeros((len(samples), 2), int)
    if samples[:, 0, 0].all() and samples[:, 0, -1].all():  # One coil mostly settles it.
        return zeros
    ends_are_measured = samples[..., 0].any(axis=1) & samples[..., -1].any(axis=1)
    for row in np.flatnonzero(~ends_are_measured):
        measured = np.flatnonzero(samples[row].any(axis=0))
        zeros[row] = (measured[0], count - 1 - measured[-1]) if len(measured) else count
    return zeros
