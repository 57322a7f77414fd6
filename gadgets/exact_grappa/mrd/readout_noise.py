"""What the readout's matrix M does to the noise: its covariance along x is M C M^H.

C is the covariance of a line's samples, which the receiver's filter sets. For a plain FFT the
result is that filter's gain in each plane, and nothing is computed here.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Reals, centred
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.epi.correction import Turns
from exact_grappa.mrd.readout import Echo, Readout

_FLOOR = 1e-6


def _plane_covariance(readout: Readout, echo: Echo, gain: Reals | None = None) -> Complexes:
    """Return M C M^H, (x, x), relative to `variance`. `gain` is the receiver's, in each plane."""
    matrix = readout.matrix(echo).astype(complex)
    if gain is not None:
        length = 2 * matrix.shape[1]
        known = centred(readout.planes) / readout.planes * readout.passband
        spectrum = np.interp(scipy.fft.fftfreq(length), known, gain)
        matrix = scipy.fft.fft(matrix, length, norm="ortho") * np.sqrt(spectrum)
    return matrix @ matrix.conj().T / readout.variance(echo, readout.dwell)


def _symmetric(gain: Reals) -> Reals:
    """Return the mean of both polarities, which meet the receiver's filter from opposite ends."""
    x = centred(len(gain))
    return (gain + np.interp(-x, x, gain)) / 2


def shaped(noise: Noise, readout: Readout) -> Noise:
    """Return the noise in the planes, given that of the receiver."""
    if readout.epi and noise.profile is not None:
        noise = replace(noise, profile=_symmetric(noise.profile))
    if readout.is_plain or readout.echo is None:
        return noise
    covariance = _plane_covariance(readout, readout.echo, noise.profile)
    profile = covariance.diagonal().real.copy()
    correlation = Correlation(covariance / np.sqrt(np.outer(profile, profile)))
    return replace(noise, profile=profile, correlation=correlation)


def _power(covariance: Complexes, exponent: float) -> Complexes:
    values, vectors = np.linalg.eigh(covariance)
    live = values > _FLOOR * values[-1]
    return (vectors[:, live] * values[live] ** exponent) @ vectors[:, live].conj().T


@lru_cache(4)
def _evening(readout: Readout, echo: Echo) -> Complexes:
    own = _plane_covariance(readout, echo)
    plain = _plane_covariance(readout.plain(), readout.used(echo))
    # The real part serves both polarities.
    matrix = _power(plain, 0.5) @ _power(own.real.astype(complex) if readout.ramps else own, -0.5)
    return matrix.astype(np.complex64)


def evened(lines: Lines, readout: Readout) -> Lines:
    """Return lines whose noise is that of a plain FFT, which the estimates and checks assume."""
    if readout.is_plain or readout.echo is None:
        return lines
    matrix = _evening(readout, readout.echo)
    return Lines(lines.positions, tuple(np.tensordot(matrix, piece, 1) for piece in lines.pieces))


def line_correlation(
    shared: Correlation, readout: Readout, turns: Turns, shape: tuple[int, ...]
) -> Correlation:
    """Add what sets the lines of one EPI volume apart, in a (z, y) matrix. No map depends on it."""
    at, mirrored = tuple(turns.positions.T), np.zeros(shape, bool)
    if readout.ramps and readout.echo:
        mirrored[at] = turns.reverse != readout.echo.reverse
    total, counts = np.zeros((*shape, readout.planes), np.float32), np.zeros(shape, np.float32)
    np.add.at(total, at, turns.phase)
    np.add.at(counts, at, 1)  # Averages of a line have nearly the same phase.
    return Correlation(shared.matrix, mirrored, total / np.maximum(counts, 1)[..., None])
