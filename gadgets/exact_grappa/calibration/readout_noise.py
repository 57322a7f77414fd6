"""What the readout's matrix M does to the noise: its covariance along x is M C M^H.

C is the covariance of a line's samples, which the receiver's filter sets. For a plain FFT the
result is that filter's gain in each plane, and nothing is computed here.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from exact_grappa.assembly.epi.correction import Turns
from exact_grappa.assembly.readout import Echo, Readout
from exact_grappa.core.arrays import Complexes, Reals, centred
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines

_TAPER = 0.4


def _plane_covariance(readout: Readout, echo: Echo, gain: Reals | None = None) -> Complexes:
    """Return M C M^H, (x, x), relative to `variance`. `gain` is the receiver's, in each plane."""
    matrix = readout.matrix(echo).astype(complex)
    if gain is not None:
        length = 2 * matrix.shape[1]
        known = centred(readout.planes) / readout.planes * readout.passband
        spectrum = np.interp(scipy.fft.fftfreq(length), known, gain)
        matrix = scipy.fft.fft(matrix, length, norm="ortho") * np.sqrt(spectrum)
    return matrix @ matrix.conj().T / readout.variance(echo, readout.dwell)


def _parts(covariance: Complexes) -> tuple[Reals, Complexes]:
    profile = covariance.diagonal().real.copy()
    return profile, covariance / np.sqrt(np.outer(profile, profile))


def _symmetric(gain: Reals) -> Reals:
    """Return the mean of both polarities, which meet the receiver's filter from opposite ends."""
    x = centred(len(gain))
    return (gain + np.interp(-x, x, gain)) / 2


def shaped(noise: Noise, readout: Readout) -> Noise:
    """Return the noise in the planes, given that of the receiver."""
    if readout.epi and noise.profile is not None:
        noise = replace(noise, profile=_symmetric(noise.profile))
    if not readout.ramps or readout.echo is None:
        return noise
    profile, correlation = _parts(_plane_covariance(readout, readout.echo, noise.profile))
    return replace(noise, profile=profile, correlation=Correlation(correlation))


def levelled(lines: Lines, readout: Readout) -> tuple[Lines, Complexes | None]:
    """Divide the readout's own profile out of some lines, as the estimates and checks assume.

    Also return the (x, x) correlation that it leaves. Undoing that would make the object ring.
    """
    if not readout.ramps or readout.echo is None:
        return lines, None
    profile, correlation = _parts(_plane_covariance(readout, readout.echo))
    gain = np.sqrt(profile).astype(np.float32)[:, None, None]
    return Lines(lines.positions, tuple(piece / gain for piece in lines.pieces)), correlation


def with_margins(readout: Readout) -> Readout:
    """Return the FFT that keeps the whole band of the receiver, with the image's planes in it."""
    whole = replace(readout, planes=readout.length, ramps=None, offset=0)
    if not (ramps := readout.ramps):
        return whole
    # The middle of a line is evenly sampled. A taper keeps the object out of the margins.
    samples, length = (round(size / ramps.step) for size in (ramps.resolution, readout.planes))
    return replace(whole, encoded=samples, length=length, planes=length, taper=_TAPER)


def line_correlation(
    shared: Correlation, readout: Readout, turns: Turns | None, shape: tuple[int, ...]
) -> Correlation:
    """Add what sets the lines of one EPI volume apart, in a (z, y) matrix. No map depends on it."""
    if turns is None:
        return shared
    at, mirrored = tuple(turns.positions.T), np.zeros(shape, bool)
    if readout.ramps and readout.echo:
        mirrored[at] = turns.reverse != readout.echo.reverse
    total, counts = np.zeros((*shape, readout.planes), np.float32), np.zeros(shape, np.float32)
    np.add.at(total, at, turns.phase)
    np.add.at(counts, at, 1)  # Averages of a line have nearly the same phase.
    return Correlation(shared.matrix, mirrored, total / np.maximum(counts, 1)[..., None])
