"""Acquired lines in hybrid space: transformed along the readout, so each x plane stands alone."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Ints,
    Reals,
    centred,
    distinct_rows,
    groups,
    phasors,
)

_RUN_BYTES = 2**21


@lru_cache(16)
def _plane_factors(first: int, length: int, planes: int, scale: float) -> Complexes:
    factors = scale * phasors(centred(planes) * first % length, np.array([1 / length]))
    return factors.astype(np.complex64)[..., None]


def to_planes(
    samples: Complexes,
    first: int,
    length: int,
    planes: int,
    scale: float,
    conjugated: bool = False,
) -> Complexes:
    """Transform (line, coil, sample) readouts into (plane, line, coil) complex64.

    Sample 0 has the frequency `first`. The FFT has `length` points, no fewer than the samples,
    and its central `planes` are kept. The result is `scale` times the plain sum of the samples, or
    of their conjugates.
    """
    lines, coils, _ = samples.shape
    left = planes // 2
    factors = _plane_factors(first, length, planes, scale)
    result = np.empty((planes, lines, coils), np.complex64)
    # An odd number of lines keeps the planes from competing for the same few places in the cache.
    step = (_RUN_BYTES // (coils * length * 8)) | 1
    with np.errstate(invalid="ignore", over="ignore"):  # Callers name bad samples.
        for run in (slice(start, start + step) for start in range(0, lines, step)):
            spectrum = samples[run].astype(np.complex64, copy=False)
            spectrum = (spectrum.conj() if conjugated else spectrum).transpose(2, 0, 1)
            profile = scipy.fft.ifft(spectrum, length, axis=0, norm="forward")
            np.multiply(profile[length - left :], factors[:left], out=result[:left, run])
            np.multiply(profile[: planes - left], factors[left:], out=result[left:, run])
    return result


def line_codes(positions: Ints) -> Ints:
    """Return one number for each (line, 2) position, in the order of (z, y)."""
    return positions @ np.array([2**20, 1])


def among(positions: Ints, others: Ints) -> Bools:
    """Mark the (line, 2) positions that `others` hold too."""
    return np.isin(line_codes(positions), line_codes(others))


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines held in pieces, so that a volume is never copied whole."""

    positions: Ints
    """(line, 2): the (z, y) of each line, in the order of the pieces."""
    pieces: tuple[Complexes, ...]
    """Each (x, some lines, coil) complex64."""

    @classmethod
    def from_kspace(cls, kspace: Complexes, mask: Bools) -> "Lines":
        """Take the lines of (coil, z, y, x) k-space that (z, y) `mask` marks."""
        positions = np.argwhere(mask)
        coils, *_, size = kspace.shape

        def transform(run: slice) -> Complexes:
            z, y = positions[run].T
            samples = kspace[:, z, y].swapaxes(0, 1)
            return to_planes(samples, -(size // 2), size, size, size**-0.5)

        runs = slabs(len(positions), coils * size * 8)
        return cls(positions, tuple(in_parallel("readouts", transform, runs)))

    @property
    def planes(self) -> int:
        """The size along x."""
        return int(self.pieces[0].shape[0])

    @property
    def coils(self) -> int:
        """The number of channels."""
        return int(self.pieces[0].shape[2])

    def mask(self, shape: tuple[int, ...]) -> Bools:
        """Return which lines of a (z, y) matrix these are."""
        mask = np.zeros(shape, bool)
        mask[tuple(self.positions.T)] = True
        return mask

    def slab(self, planes: slice) -> Complexes:
        """Return a copy of some planes, (plane, line, coil)."""
        return np.concatenate([piece[planes] for piece in self.pieces], axis=1)

    def scale_into(self, out: Complexes, planes: slice, factors: Complexes) -> None:
        """Write some planes, times (line, coil) `factors`, to the first lines of `out`."""
        start = 0
        for piece in self.pieces:
            rows = slice(start, start := start + piece.shape[1])
            np.multiply(piece[planes], factors[rows], out=out[:, rows])

    def subset(self, keep: Bools) -> "Lines":
        """Return the lines that (line,) `keep` marks. Whole pieces are shared, not copied."""
        if keep.all():
            return self
        ends = np.cumsum([piece.shape[1] for piece in self.pieces], dtype=int)
        pieces = tuple(
            piece if kept.all() else np.compress(kept, piece, axis=1)
            for piece, kept in zip(self.pieces, np.split(keep, ends[:-1]), strict=False)
            if kept.any()
        )
        return Lines(self.positions[keep], pieces)

    def within(self, mask: Bools) -> "Lines":
        """Return the lines that a (z, y) mask marks."""
        return self.subset(mask[tuple(self.positions.T)])

    def moved(self, shift: Ints) -> "Lines":
        """Return the same lines, (z, y) `shift` further on."""
        return Lines(self.positions + shift, self.pieces)

    def mixed(self, matrix: Complexes | None) -> "Lines":
        """Return the lines after a (new coil, coil) matrix, if there is one."""
        if matrix is None:
            return self
        right = matrix.T.astype(np.complex64)
        pieces = in_parallel("compression", lambda piece: piece @ right, self.pieces)
        return Lines(self.positions, tuple(pieces))

    def __add__(self, other: "Lines") -> "Lines":
        return Lines(np.concatenate([self.positions, other.positions]), self.pieces + other.pieces)

    def averaged(self, variance: Reals) -> tuple["Lines", Reals]:
        """Average lines that share a position. `variance`, (line,), is carried along."""
        positions, labels = distinct_rows(self.positions)
        if len(positions) == len(self.positions):
            return self, variance
        counts = np.bincount(labels)
        repeat = np.empty(len(labels), int)
        for members in groups(labels):
            repeat[members] = np.arange(len(members))
        total = np.zeros((self.planes, len(positions), self.coils), np.complex64)
        start = 0
        for piece in self.pieces:
            rows = slice(start, start + piece.shape[1])
            for members in groups(repeat[rows]):  # Within one repeat, no position recurs.
                total[:, labels[rows][members]] += piece[:, members]
            start = rows.stop
        total /= counts.astype(np.float32)[:, None]
        return Lines(positions, (total,)), np.bincount(labels, variance) / counts**2
