"""Pick the samples near the centre of k-space, where a small piece of a volume has most signal.

Tests of the phase between averages or between shots work on such a piece. It is quick to examine,
and its SNR is far above that of the whole volume.
"""

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Ints, Reals, real_dot
from exact_grappa.core.kspace.lines import Lines

_FREQUENCIES = 32
"""The samples that are kept of each line. They resolve a phase that wraps several times along x."""
_SAMPLED_PLANES = 16
"""So many planes are enough to tell a strong line from a weak one."""
_OBJECT_OVER_NOISE = 3
"""Lines show an object if the strongest is this many times the weakest. In noise all are alike."""


def line_amplitudes(lines: Lines) -> Reals:
    """Return the root sum of squares of each line over its coils and some x planes, (line,)."""
    stride = max(1, lines.planes // _SAMPLED_PLANES)
    sampled = (piece[::stride].astype(complex) for piece in lines.pieces)
    return np.sqrt(np.concatenate([real_dot(piece, piece).sum(axis=0) for piece in sampled]))


def show_an_object(lines: Lines) -> bool:
    """Say whether lines that include the centre of k-space hold clearly more than noise."""
    amplitudes = line_amplitudes(lines)
    return bool(amplitudes.max() > _OBJECT_OVER_NOISE * amplitudes.min())


def outwards_from_peak(positions: Ints, amplitudes: Reals) -> Ints:
    """Sort the rows of (line, 2) `positions` by their distance from the strongest line."""
    offsets = positions - positions[amplitudes.argmax()]
    return np.argsort((offsets**2).sum(axis=1), kind="stable")


def centre_samples(lines: Lines, rows: Ints) -> Complexes:
    """Return the central readout frequencies of the lines with these rows, (kx, row, coil)."""
    wanted = np.unique(rows)
    planes = lines.subset(np.isin(np.arange(len(lines.positions)), wanted)).slab(slice(None))
    spectrum = scipy.fft.fft(scipy.fft.ifftshift(planes, axes=0), axis=0, norm="ortho")
    count = min(_FREQUENCIES, len(spectrum))
    central = spectrum[np.arange(count) - count // 2]
    return np.asarray(central[:, np.searchsorted(wanted, rows)], complex)
