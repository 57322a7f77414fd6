"""Acquired lines in hybrid space, the form in which a scan's data pass from step to step.

A *line* is one readout at one (z, y) of k-space, from all coils. It is Fourier transformed along
the readout during assembly, and is then in *hybrid space*: x is a position in the image, while z
and y are still frequencies. A *plane* is all the data at one x. The GRAPPA kernel is circular along
the readout, so each plane can be reconstructed on its own. A *slab* is a run of adjacent planes,
small enough to be worked on at once.

Only acquired lines are stored, as (x, line, coil), with a list of their positions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Ints,
    centred,
    distinct_rows,
    indices_by_label,
    phasors,
)

_BATCH_BYTES = 2**21
"""The readouts that go through one FFT call. Larger batches need fewer calls, and smaller ones
stay in the processor's cache."""
_SAMPLE_BYTES = np.dtype(np.complex64).itemsize
_CODES_PER_PARTITION = 2**20
"""Far more than the lines that any scan has along y, so that no two positions share a code."""


@lru_cache(16)
def _plane_factors(first: int, length: int, planes: int, scale: float) -> Complexes:
    """Return scale exp(2 pi i x first / length), (x, 1, 1), which moves frequency 0 to `first`."""
    factors = scale * phasors(centred(planes) * first % length, np.array([1 / length]))
    return factors.astype(np.complex64)[..., None]


def to_planes(
    samples: Complexes,
    first: int,
    length: int,
    planes: int,
    scale: float,
    conjugated: bool = False,
    out: Complexes | None = None,
) -> Complexes:
    """Transform readouts into hybrid space, with zero-filling and cropping along x.

    With x counted from the central plane, each line and coil becomes

        result[x] = scale sum_n samples[n] exp(2 pi i (first + n) x / length)

    Args:
        samples: (line, coil, sample): the readouts, in ascending order of kx.
        first: The kx of sample 0, counted from the echo. It is usually negative.
        length: The length of the FFT, no less than the number of samples.
        planes: How many central planes to keep. Fewer than `length` remove the oversampling.
        scale: The factor on the sum. `length ** -0.5` makes the transform unitary.
        conjugated: Whether to conjugate the samples first.
        out: An array to write the result into, such as some lines of a larger one.

    Returns:
        (x, line, coil) complex64.
    """
    lines, coils, _ = samples.shape
    centre = planes // 2
    factors = _plane_factors(first, length, planes, scale)
    result = np.empty((planes, lines, coils), np.complex64) if out is None else out
    # An odd number of lines keeps the planes from competing for the same few places in the cache.
    batch_lines = (_BATCH_BYTES // (coils * length * _SAMPLE_BYTES)) | 1
    with np.errstate(invalid="ignore", over="ignore"):  # The callers report NaN and infinity.
        for start in range(0, lines, batch_lines):
            batch = slice(start, start + batch_lines)
            readouts = samples[batch].astype(np.complex64, copy=False)
            if conjugated:
                readouts = readouts.conj()
            profile = scipy.fft.ifft(readouts.transpose(2, 0, 1), length, axis=0, norm="forward")
            # The FFT gives the negative x last. These two products also shift and crop it.
            np.multiply(profile[length - centre :], factors[:centre], out=result[:centre, batch])
            np.multiply(profile[: planes - centre], factors[centre:], out=result[centre:, batch])
    return result


def line_codes(positions: Ints) -> Ints:
    """Turn (line, 2) positions into (line,) numbers that compare and sort as the (z, y) do."""
    return positions @ np.array([_CODES_PER_PARTITION, 1])


def among(positions: Ints, others: Ints) -> Bools:
    """Mark the (line, 2) `positions` that also occur in the (n, 2) `others`, (line,)."""
    return np.isin(line_codes(positions), line_codes(others))


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines in hybrid space, and their positions in k-space.

    The samples are held in several arrays, so that a volume is never copied whole. Joined along
    their second axis, the arrays would be (x, line, coil). Methods that return `Lines` share the
    arrays where they can. `a + b` has the lines of a, followed by the lines of b.

    Attributes:
        positions: (line, 2): the (z, y) index of each line, in the order of the pieces.
        pieces: The samples, each piece (x, lines of the piece, coil) complex64.
    """

    positions: Ints
    pieces: tuple[Complexes, ...]

    @classmethod
    def from_kspace(cls, kspace: Complexes, mask: Bools) -> "Lines":
        """Take lines from dense k-space, by a centred, unitary inverse FFT along x.

        Args:
            kspace: (coil, z, y, x).
            mask: (z, y): the lines to take.
        """
        positions = np.argwhere(mask)
        coils, size = kspace.shape[0], kspace.shape[-1]

        def transformed(rows: slice) -> Complexes:
            z, y = positions[rows].T
            samples = kspace[:, z, y].swapaxes(0, 1)
            return to_planes(
                samples, first=-(size // 2), length=size, planes=size, scale=size**-0.5
            )

        batches = slabs(len(positions), coils * size * _SAMPLE_BYTES)
        return cls(positions, tuple(in_parallel("readouts", transformed, batches)))

    @property
    def planes(self) -> int:
        """The size along x."""
        return int(self.pieces[0].shape[0])

    @property
    def coils(self) -> int:
        """The number of channels."""
        return int(self.pieces[0].shape[2])

    @property
    def is_blank(self) -> bool:
        """Whether all samples are zero. The first plane settles it for any real lines."""
        return not any(piece[0].any() or piece.any() for piece in self.pieces)

    def pieces_with_rows(self) -> Iterator[tuple[Complexes, slice]]:
        """Yield each piece, with the rows of `positions` that belong to its lines."""
        start = 0
        for piece in self.pieces:
            stop = start + piece.shape[1]
            yield piece, slice(start, stop)
            start = stop

    def mask(self, shape: tuple[int, ...]) -> Bools:
        """Mark the positions of the lines in a matrix of the (z, y) `shape`."""
        mask = np.zeros(shape, bool)
        mask[tuple(self.positions.T)] = True
        return mask

    def slab(self, planes: slice) -> Complexes:
        """Return a copy of all the lines in a range of x, as one (x, line, coil) array."""
        return np.concatenate([piece[planes] for piece in self.pieces], axis=1)

    def scale_into(self, out: Complexes, planes: slice, factors: Complexes) -> None:
        """Write `slab(planes) * factors` into an existing array, without a copy in between.

        Args:
            out: (x, line, coil). If it has more lines, the further ones are left as they are.
            planes: The range of x to take.
            factors: (line, coil).
        """
        for piece, rows in self.pieces_with_rows():
            np.multiply(piece[planes], factors[rows], out=out[:, rows])

    def subset(self, keep: Bools) -> "Lines":
        """Return the lines that (line,) `keep` marks. Whole pieces are shared, not copied."""
        if keep.all():
            return self
        pieces = []
        for piece, rows in self.pieces_with_rows():
            kept = keep[rows]
            if kept.any():
                pieces.append(piece if kept.all() else np.compress(kept, piece, axis=1))
        return Lines(self.positions[keep], tuple(pieces))

    def within(self, mask: Bools) -> "Lines":
        """Return the lines whose positions a (z, y) mask marks."""
        return self.subset(mask[tuple(self.positions.T)])

    def moved(self, shift: Ints) -> "Lines":
        """Return the same samples, with a (z, y) `shift` added to their positions."""
        return Lines(self.positions + shift, self.pieces)

    def mixed(self, matrix: Complexes | None) -> "Lines":
        """Return the lines in other channels, as for coil compression.

        Args:
            matrix: (new channel, coil), or None to keep the coils as they are.
        """
        if matrix is None:
            return self
        transposed = matrix.T.astype(np.complex64)
        pieces = in_parallel("compression", lambda piece: piece @ transposed, self.pieces)
        return Lines(self.positions, tuple(pieces))

    def __add__(self, other: "Lines") -> "Lines":
        return Lines(np.concatenate([self.positions, other.positions]), self.pieces + other.pieces)

    def averaged(self) -> "Lines":
        """Average the lines that share a position. If there are any, all are sorted by (z, y)."""
        positions, destination = distinct_rows(self.positions)
        if len(positions) == len(self.positions):
            return self
        occurrence = np.empty(len(destination), int)  # 0 for a position's first line, and so on.
        for same_position in indices_by_label(destination):
            occurrence[same_position] = np.arange(len(same_position))

        total = np.zeros((self.planes, len(positions), self.coils), np.complex64)
        for piece, rows in self.pieces_with_rows():
            # An indexed += would drop all but one of the lines that share a destination.
            for distinct in indices_by_label(occurrence[rows]):
                total[:, destination[rows][distinct]] += piece[:, distinct]
        counts = np.bincount(destination)
        total /= counts.astype(np.float32)[:, None]
        return Lines(positions, (total,))
