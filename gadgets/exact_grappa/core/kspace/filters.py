"""K-space filters against ringing: a Tukey window along every encoded axis.

The filter is applied after the weights have been fitted, in two parts. Along the readout, it acts
on the acquired lines before the missing ones are filled. That correlates the noise of neighbouring
*planes*, the positions along x, and the maps need to know how. Along z and y, it is a weight on
each line after filling.

Frequencies are in cycles per voxel, from -0.5 to 0.5. Windows are centred, like k-space.
"""

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, phasors
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines


def tukey(frequencies: Reals, fraction: float) -> Reals:
    """Return a Tukey window: 1 in the middle, falling as a squared sine to 0 at both ends.

    Args:
        frequencies: Where to evaluate the window. It ends at -0.5 and 0.5, and is 0 beyond.
        fraction: The share of the window that is tapered, above 0. With 1, it is Hann's window.
    """
    from_the_end = np.clip((0.5 - abs(frequencies)) * 2, 0, fraction)
    return np.sin(np.pi / 2 * from_the_end / fraction) ** 2


def line_window(grid: Grid, fraction: float) -> Reals:
    """Return the filter's weight for each line of the k-space matrix, (z, y).

    If the image is coarser than the matrix, the window spans only the lines that the image keeps.
    `fraction` is the tapered share of each axis, as in `tukey`.
    """
    along_z, along_y = (
        tukey(centred(axis.lines) / min(axis.lines, axis.padded), fraction)
        for axis in (grid.z, grid.y)
    )
    return np.outer(along_z, along_y)


def readout_matrix(window: Reals) -> Reals:
    """Express a symmetric (kx,) window as the (x, x) matrix of a circular convolution along x."""
    point_spread = scipy.fft.ifft(scipy.fft.ifftshift(window)).real
    x = np.arange(len(window))
    return point_spread[x[:, None] - x]


def band_correlation(frequencies: Reals, planes: int) -> Complexes:
    """Return how noise is correlated along x if only part of the readout's band was sampled.

    For independent samples of equal noise, C(x, x') is the mean of exp(2 pi i f (x - x')) over
    their frequencies f. A full readout gives the identity.

    Args:
        frequencies: (sample,): the kx of each sample, in cycles per plane.
        planes: The size of the image along x.

    Returns:
        (x, x), Hermitian, with ones on its diagonal.
    """
    waves = phasors(np.arange(planes), frequencies)
    return waves @ waves.conj().T / len(frequencies)


def filtered_readouts(lines: Lines, window: Reals, phase: Reals | None) -> Lines:
    """Return the lines after a filter along the readout.

    Args:
        lines: The acquired lines, which are left as they are.
        window: (kx,): the filter's weights, symmetric about the centre.
        phase: (z, y, x): the phase in radians that each line has been given, as by EPI's ghost
            correction, or None. It is taken off for the filter and put back afterwards. It differs
            from line to line, so filtering across it would give each line its own noise along x.
    """
    weights = scipy.fft.ifftshift(window).astype(np.float32)[:, None, None]

    def convolved(piece: Complexes) -> Complexes:
        spectra = scipy.fft.fft(piece, axis=0)
        spectra *= weights
        return scipy.fft.ifft(spectra, axis=0, overwrite_x=True)

    def filtered(piece_and_positions: tuple[Complexes, Ints]) -> Complexes:
        piece, positions = piece_and_positions
        if phase is None:
            return convolved(piece)
        z, y = positions.T
        factors = np.exp(1j * phase[z, y].T[..., None]).astype(piece.dtype)
        return convolved(piece * factors.conj()) * factors

    parts = [(piece, lines.positions[rows]) for piece, rows in lines.pieces_with_rows()]
    return Lines(lines.positions, tuple(in_parallel("filter", filtered, parts)))
