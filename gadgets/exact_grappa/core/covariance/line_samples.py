"""Take a small sample of a volume's lines, from which to estimate or check its noise.

The noise can be judged from a few hundred lines, and copying a whole volume would cost far more
than the judging. Signal is strongest at the centre of k-space, so the samples here run from the
centre outwards, or hold only outer lines. A *row* is a line's index in `Lines.positions`.
"""

import math

import numpy as np

from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

LEAST_OUTWARD_LINES = 12
"""The fewest lines of an `outward_sample` whose centre can be compared with its outer part."""
_OUTWARD_VALUES = 2**21
"""The size that an `outward_sample` aims at: 16 MB. More would be more precise, and slower."""
_OUTWARD_LINE_LIMITS = (64, 512)
"""The number of lines that it aims at stays within these, however large or small a line is."""
_OUTER_SAMPLES = 6144
"""The samples of each coil that `outer_rows` aims at. They give a coil's power to about 1 %."""
_LEAST_OUTER_LINES = 16
"""It aims at this many lines at least, however long the readout, so that lines can be compared."""
_LINES_FOR_CHANNELS = 8
"""The lines in which channels are compared. Live channels differ in any line, so a few suffice."""


def line_variances(lines: Lines, sampling: Sampling) -> Reals:
    """Return the noise variance of each line, (line,), relative to the covariance of one sample."""
    z, y = lines.positions.T
    return sampling.variance[z, y]


def samples_of_rows(lines: Lines, rows: Ints) -> Complexes:
    """Return a copy of the lines at `rows`, in that order, as (x, row, coil) complex128."""
    starts = np.cumsum([0] + [piece.shape[1] for piece in lines.pieces])
    piece_indices = starts.searchsorted(rows, side="right") - 1
    taken = [
        lines.pieces[index][:, row - starts[index]]
        for row, index in zip(rows, piece_indices, strict=True)
    ]
    return np.stack(taken, axis=1, dtype=complex)


def _evenly_spaced(rows: Ints, most: int) -> Ints:
    return rows[:: math.ceil(len(rows) / most)]


def rows_outwards(lines: Lines, sampling: Sampling) -> Ints:
    """Return all rows, in order of their distance from the middle of the acquired lines."""
    positions = lines.positions / np.array(sampling.mask.shape)
    offsets = positions - np.median(positions, axis=0)
    return np.argsort(np.hypot(*offsets.T), kind="stable")


def outer_rows(lines: Lines, sampling: Sampling) -> Ints:
    """Return an evenly spaced choice of rows from the outer half of the lines, going outwards."""
    outwards = rows_outwards(lines, sampling)
    most = max(_LEAST_OUTER_LINES, _OUTER_SAMPLES // lines.planes)
    return _evenly_spaced(outwards[len(outwards) // 2 :], most)


def outward_sample(lines: Lines, variance: Reals) -> Complexes:
    """Return lines in order of their distance from the strongest line, all with the same noise.

    Lines of zeros are left out. Of a large volume, only the most central lines and an even choice
    from the outer half are taken: the centre shows an object best, and the rim holds least of it.

    Args:
        lines: The lines of a volume. Their positions may count from any origin.
        variance: (line,): the relative noise variance of each line, which is divided out.

    Returns:
        (x, line, coil) complex64. It may have no lines.
    """
    four_planes = lines.slab(slice(lines.planes // 8, None, max(1, lines.planes // 4)))
    energy = (abs(four_planes).astype(float) ** 2).sum(axis=(0, 2))
    extent = np.ptp(lines.positions, axis=0) + 1
    offsets = (lines.positions - lines.positions[energy.argmax()]) / extent
    rows = np.argsort(np.hypot(*offsets.T), kind="stable")
    rows = rows[energy[rows] > 0]
    if len(rows) == 0:
        return four_planes[:, :0]

    most = int(np.clip(_OUTWARD_VALUES // (lines.planes * lines.coils), *_OUTWARD_LINE_LIMITS))
    if len(rows) > most:
        centre = np.arange(most // 8)
        rim = np.linspace(len(rows) // 2, len(rows) - 1, most // 2).astype(int)
        rows = rows[np.union1d(centre, rim)]
    is_taken = np.zeros(len(variance), bool)
    is_taken[rows] = True
    place_in_subset = rows.argsort().argsort()
    samples = lines.subset(is_taken).slab(slice(None))[:, place_in_subset]
    return samples / np.sqrt(variance[rows, None]).astype(np.float32)


def distinct_channels(lines: Lines) -> Reals:
    """Find the channels that are dead, or exact copies of other channels, from a few lines.

    Returns:
        (coil, signal): 1 where a coil holds one of the distinct signals, and otherwise 0. A dead
        channel holds none, and a copy holds the same signal as its original. If the few lines are
        all zeros, each coil is taken to have a signal of its own.
    """
    rows = _evenly_spaced(np.arange(len(lines.positions)), _LINES_FOR_CHANNELS)
    sample = samples_of_rows(lines, rows)
    if not sample.any():
        return np.eye(lines.coils)
    contents = [channel.tobytes() if channel.any() else None for channel in sample.T]
    signals = dict.fromkeys(content for content in contents if content is not None)
    return np.array([[content == signal for signal in signals] for content in contents], float)
