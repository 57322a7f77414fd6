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

from exact_grappa.assembly.placement import without_zero_margins
from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, centred, distinct_rows
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling, find_support


def nonzero_samples(kspace: NDArray[Any]) -> Bools:
    """Mark the (z, y, x) samples of (coil, z, y, x) k-space that are nonzero in any coil."""
    present: Bools = kspace[0] != 0
    # The other coils need to be read only on the lines where the first has a zero.
    z, y = np.nonzero(~present.all(axis=2))
    for coil in kspace[1:]:
        present[z, y] |= coil[z, y] != 0
    return present


def lines_with_samples(samples: Bools) -> Bools:
    """Mark the (z, y) lines that have at least one of the marked (z, y, x) `samples`."""
    return np.asarray(samples.any(axis=2))


def _within_margins(mask: Bools) -> Bools:
    """Return the (z, y) rectangle that is left without the empty margins of a mask of lines."""
    z, y = (
        without_zero_margins(0, size - 1, acquired, zeros)
        for size, acquired, zeros in zip(mask.shape, mask.nonzero(), (~mask).nonzero(), strict=True)
    )
    inside = np.zeros_like(mask)
    inside[z, y] = True
    return inside


def sampled_kspace(
    samples: NDArray[Any], mask: Bools, present: Bools, covered: Bools | None, support: str
) -> SampledKspace:
    """Return the acquired lines of an array, with their sampling.

    Args:
        samples: (coil, z, y, x).
        mask: (z, y), the acquired lines.
        present: (z, y, x), the samples that are not zero.
        covered: (z, y), the lines that the scan covers. With None, empty margins are left out.
        support: The setting of that name, which says whether to look for an elliptical shutter.
    """
    size = present.shape[2]
    first, last = _echo_ends(present, mask)
    variance = np.zeros(mask.shape)
    variance[mask] = (last + 1 - first) / size  # A line's noise grows with its acquired samples.
    covered = _within_margins(mask) if covered is None else covered
    extents, _ = distinct_rows(np.column_stack([first, last]))
    return SampledKspace(
        finite_lines(samples, mask),
        Sampling(mask, find_support(mask, covered, support), variance),
        Grid.plain(*present.shape),
        tuple(centred(size)[start : end + 1] / size for start, end in extents),
    )


def finite_lines(kspace: NDArray[Any], mask: Bools, name: str = "kspace") -> Lines:
    """Take lines from an array into hybrid space, and refuse them if they are not finite.

    Args:
        kspace: (coil, z, y, x).
        mask: (z, y), the lines to take. The others may hold anything.
        name: What the error calls the array.
    """
    lines = Lines.from_kspace(kspace, mask)
    if not all(np.isfinite(piece).all() for piece in lines.pieces):
        raise ExactGrappaError(
            f"{name} holds NaN or infinity, or values so large that their FFT overflows single "
            "precision"
        )
    return lines


def write_into_kspace(lines: Lines, kspace: NDArray[Any]) -> None:
    """Write lines into their places in (coil, z, y, x) `kspace`, which is changed in place.

    This is the inverse of `Lines.from_kspace`. The array's other lines are left as they are.
    """
    for piece, rows in lines.pieces_with_rows():  # Each piece is (x, line, coil).
        z, y = lines.positions[rows].T
        for coil_kspace, coil_lines in zip(kspace, piece.T, strict=True):
            readouts = scipy.fft.fft(scipy.fft.ifftshift(coil_lines, axes=1), norm="ortho")
            coil_kspace[z, y] = scipy.fft.fftshift(readouts, axes=1)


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
