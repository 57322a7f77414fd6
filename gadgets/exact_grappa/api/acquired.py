"""Which samples of an array were acquired. Zeros mean what they do in a zero-filled scan."""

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
    """Mark the (z, y, x) samples of (coil, z, y, x) k-space that are not zero in every coil."""
    present: Bools = kspace[0] != 0
    z, y = np.nonzero(~present.all(axis=2))
    for coil in kspace[1:]:
        present[z, y] |= coil[z, y] != 0
    return present


def lines_with(samples: Bools) -> Bools:
    """Mark the (z, y) lines that have any of the (z, y, x) `samples`."""
    return np.asarray(samples.any(axis=2))


def within_margins(mask: Bools) -> Bools:
    """Return the (z, y) lines that the zero margins of partial Fourier or padding leave."""
    space = Space((*mask.shape, 1), (0, 0, 0))
    z, y = (Limit(0, size - 1, size // 2) for size in mask.shape)
    encoding = Encoding(space, space, (z, y), 1, (1, 1), "", "cartesian", "", 1)
    placement = Placement(encoding, np.argwhere(np.ones_like(mask)), (0, 0))
    return placement.rectangle(np.argwhere(mask), np.argwhere(~mask))


def _ends(present: Bools, mask: Bools) -> tuple[Ints, Ints]:
    """Return the first and the last sample of each line of `mask`.

    Zeros at a line's ends are not acquired, but no echo stops short of the centre.
    """
    size = present.shape[2]
    lines = present[mask]
    lines[~lines.any(axis=1)] = lines.any(axis=0)  # A marked line of zeros is like the others.
    first = np.minimum(lines.argmax(axis=1), size // 2)
    last = np.maximum(size - 1 - lines[:, ::-1].argmax(axis=1), size // 2)
    return first, last


def echo_frequencies(present: Bools, mask: Bools) -> list[Reals]:
    """Return the samples' frequencies, in cycles per plane, for each kind of line in `mask`."""
    size, ends = present.shape[2], distinct_rows(np.column_stack(_ends(present, mask)))[0]
    return [centred(size)[first : last + 1] / size for first, last in ends]


def readout_shares(present: Bools, mask: Bools) -> tuple[Reals, tuple[float, float]]:
    """Return the (z, y) share of the readout in each line of `mask`, and the band that all have."""
    size, (first, last) = present.shape[2], _ends(present, mask)
    shares = np.zeros(mask.shape)
    shares[mask] = (last + 1 - first) / size
    return shares, ((first.max() - size // 2) / size, (last.min() - size // 2) / size)


def finite_lines(kspace: NDArray[Any], mask: Bools, name: str = "kspace") -> Lines:
    """Return the lines of (coil, z, y, x) k-space that (z, y) `mask` marks."""
    lines = Lines.from_kspace(kspace, mask)
    if not all(np.isfinite(piece[0]).all() for piece in lines.pieces):
        raise ExactGrappaError(f"{name} holds NaN or infinity")
    return lines


def to_samples(lines: Lines, kspace: NDArray[Any]) -> None:
    """Write lines into (coil, z, y, x) k-space: the inverse of `Lines.from_kspace`."""
    start = 0
    for piece in lines.pieces:
        z, y = lines.positions[start : (start := start + piece.shape[1])].T
        for coil, planes in zip(kspace, piece.T, strict=True):
            spectra = scipy.fft.fft(scipy.fft.ifftshift(planes, 1), norm="ortho")
            coil[z, y] = scipy.fft.fftshift(spectra, 1)
