"""Find which samples of a k-space array were acquired, and convert between arrays and lines.

An array cannot leave a sample out, so exact zeros stand for what was not acquired, as they do in a
zero-filled scan. Lines of zeros are missing lines, and zeros at the ends of a line are an
asymmetric echo. The core takes only the acquired lines, as `Lines`, which are in hybrid space:
transformed along the readout x, and still k-space along z and y.
"""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from exact_grappa.assembly.geometry import Placement
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals, centred, distinct_rows
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.header import Encoding, Limit, Space


def nonzero_samples(kspace: NDArray[Any]) -> Bools:
    """Mark the (z, y, x) samples of (coil, z, y, x) k-space that are nonzero in any coil."""
    present: Bools = kspace[0] != 0
    # The other coils need to be read only on the lines where the first has a zero.
    z, y = np.nonzero(~present.all(axis=2))
    for coil in kspace[1:]:
        present[z, y] |= coil[z, y] != 0
    return present


def lines_with(samples: Bools) -> Bools:
    """Mark the (z, y) lines that have at least one of the marked (z, y, x) `samples`."""
    return np.asarray(samples.any(axis=2))


def within_margins(mask: Bools) -> Bools:
    """Return the (z, y) rectangle that remains without the empty margins of a mask of lines.

    A margin that is wider than the gaps between the acquired lines comes from partial Fourier or
    zero-padding, and is not to be filled. To apply the rule that scans follow, the array is
    described as a scan whose encoding limits are the whole matrix.
    """
    space = Space(matrix=(*mask.shape, 1), fov=(0, 0, 0))
    z_limit, y_limit = (Limit(minimum=0, maximum=size - 1, centre=size // 2) for size in mask.shape)
    encoding = Encoding(
        encoded=space,
        recon=space,
        limits=(z_limit, y_limit),
        averages=1,
        acceleration=(1, 1),
        calibration_mode="",
        trajectory="cartesian",
        description="",
        multiband=1,
    )
    all_lines = np.argwhere(np.ones_like(mask))
    placement = Placement(encoding, all_lines, (0, 0))
    return placement.rectangle(np.argwhere(mask), np.argwhere(~mask))


def echo_frequencies(present: Bools, mask: Bools) -> list[Reals]:
    """Return the frequencies that the readouts cover, once for each distinct extent of the echo.

    Args:
        present: (z, y, x), the samples that are not zero.
        mask: (z, y), the acquired lines.

    Returns:
        For each extent, the frequency of each of its samples, in cycles per voxel along x.
    """
    size = present.shape[2]
    extents, _ = distinct_rows(np.column_stack(_echo_ends(present, mask)))
    return [centred(size)[first : last + 1] / size for first, last in extents]


def readout_shares(present: Bools, mask: Bools) -> tuple[Reals, tuple[float, float]]:
    """Measure how much of the readout was acquired. A line's noise variance scales with that share.

    Args:
        present: (z, y, x), the samples that are not zero.
        mask: (z, y), the acquired lines.

    Returns:
        The (z, y) share of each acquired line, with 0 for the other lines; and the lowest and the
        highest frequency that every acquired line has, in cycles per voxel along x.
    """
    size = present.shape[2]
    centre = size // 2
    first, last = _echo_ends(present, mask)
    shares = np.zeros(mask.shape)
    shares[mask] = (last + 1 - first) / size
    common_band = (first.max() - centre) / size, (last.min() - centre) / size
    return shares, common_band


def finite_lines(kspace: NDArray[Any], mask: Bools, name: str = "kspace") -> Lines:
    """Take lines from an array into hybrid space, and refuse them if they are not finite.

    Args:
        kspace: (coil, z, y, x).
        mask: (z, y), the lines to take. The others may hold anything.
        name: What the error calls the array.
    """
    lines = Lines.from_kspace(kspace, mask)
    # The FFT spreads a NaN or an infinity along the whole line, so one x position shows them all.
    if not all(np.isfinite(piece[0]).all() for piece in lines.pieces):
        raise ExactGrappaError(f"{name} holds NaN or infinity")
    return lines


def to_samples(lines: Lines, kspace: NDArray[Any]) -> None:
    """Write lines into their places in (coil, z, y, x) `kspace`, which is changed in place.

    This is the inverse of `Lines.from_kspace`. The array's other lines are left as they are.
    """
    start = 0
    for piece in lines.pieces:  # Each is (x, line, coil).
        stop = start + piece.shape[1]
        z, y = lines.positions[start:stop].T
        for coil_kspace, coil_lines in zip(kspace, piece.T, strict=True):
            readouts = scipy.fft.fft(scipy.fft.ifftshift(coil_lines, axes=1), norm="ortho")
            coil_kspace[z, y] = scipy.fft.fftshift(readouts, axes=1)
        start = stop


def _echo_ends(present: Bools, mask: Bools) -> tuple[Ints, Ints]:
    """Return the index of the first and of the last acquired sample in each line of `mask`.

    Zeros at a line's ends were not acquired, but no echo stops short of the centre.
    """
    size = present.shape[2]
    lines = present[mask]
    # A line that the mask marks, but that holds only zeros, gets the widest echo of the others.
    is_blank = ~lines.any(axis=1)
    lines[is_blank] = lines.any(axis=0)
    leading_zeros = lines.argmax(axis=1)
    trailing_zeros = lines[:, ::-1].argmax(axis=1)
    first = np.minimum(leading_zeros, size // 2)
    last = np.maximum(size - 1 - trailing_zeros, size // 2)
    return first, last
