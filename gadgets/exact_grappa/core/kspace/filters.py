"""k-space filters: a Tukey window along every encoded axis. Hann's is the one that is all taper."""

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, phasors
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines


def tukey(frequencies: Reals, fraction: float) -> Reals:
    """Return the window that tapers that `fraction` of the frequencies from -0.5 to 0.5."""
    edge = np.clip((0.5 - abs(frequencies)) * 2, 0, fraction)
    return np.sin(np.pi / 2 * edge / fraction) ** 2


def line_window(grid: Grid, fraction: float) -> Reals:
    """Return the (z, y) window over the encoded matrix, or what a coarser output keeps of it."""
    z, y = (
        tukey(centred(axis.lines) / min(axis.lines, axis.padded), fraction)
        for axis in (grid.z, grid.y)
    )
    return np.outer(z, y)


def readout_matrix(window: Reals) -> Reals:
    """Return the (x, x) matrix by which a symmetric (kx,) window mixes the planes."""
    planes = np.arange(len(window))
    return scipy.fft.ifft(scipy.fft.ifftshift(window)).real[planes[:, None] - planes]


def band_correlation(frequencies: Reals, planes: int) -> Complexes:
    """Return the (x, x) correlation of white noise at (sample,) frequencies, in cycles a plane."""
    waves = phasors(np.arange(planes), frequencies)
    return waves @ waves.conj().T / len(frequencies)


def filtered_readouts(lines: Lines, window: Reals, phase: Reals | None) -> Lines:
    """Apply a symmetric (kx,) window to the lines.

    It acts before the (z, y, x) `phase` that they were given, as by ghost correction. That phase
    differs from line to line, and would otherwise give each its own noise along x.
    """
    weights = scipy.fft.ifftshift(window).astype(np.float32)[:, None, None]

    def filtered(part: tuple[Complexes, Ints]) -> Complexes:
        piece, (z, y) = part[0], part[1].T
        turn = None if phase is None else np.exp(1j * phase[z, y].T[..., None]).astype(piece.dtype)
        spectra = scipy.fft.fft(piece if turn is None else piece * turn.conj(), axis=0)
        spectra *= weights
        planes: Complexes = scipy.fft.ifft(spectra, axis=0, overwrite_x=True)
        return planes if turn is None else planes * turn

    ends = np.cumsum([piece.shape[1] for piece in lines.pieces])
    parts = list(zip(lines.pieces, np.split(lines.positions, ends[:-1]), strict=True))
    return Lines(lines.positions, tuple(in_parallel("filter", filtered, parts)))
