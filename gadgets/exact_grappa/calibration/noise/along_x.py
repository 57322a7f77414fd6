"""What the transform along the readout does to the noise: its course and its correlation along x.

With M the matrix from samples to planes, and C the covariance that the receiver's filter gives the
samples of a line, the covariance along x is M C M^H. For a plain FFT that is just the filter's gain
in each plane. Only for ramp-sampled EPI is there anything to compute.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform_matrix
from exact_grappa.assembly.volume import Volume
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Complexes, Reals, centred
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines


def _after_regridding(readout: Readout, gain: Reals | None = None) -> tuple[Reals, Complexes]:
    """Split M C M^H into its (x,) diagonal and its (x, x) correlation.

    `gain` is the power that the receiver passes in each plane, or None if that is flat. The
    diagonal is relative to the variance of a line.
    """
    assert readout.echo
    matrix = transform_matrix(readout, readout.echo).astype(complex)
    if gain is not None:
        length = 2 * matrix.shape[1]
        plane_frequencies = centred(readout.planes) / readout.planes * readout.passband
        spectrum = np.interp(scipy.fft.fftfreq(length), plane_frequencies, gain)
        matrix = scipy.fft.fft(matrix, length, norm="ortho") * np.sqrt(spectrum)
    covariance = matrix @ matrix.conj().T / readout.line_variance(readout.echo, readout.dwell)
    profile = covariance.diagonal().real.copy()
    return profile, covariance / np.sqrt(np.outer(profile, profile))


def _in_epi_planes(noise: Noise, readout: Readout) -> Noise:
    gain = noise.profile
    if gain is not None:  # The two polarities meet the receiver's filter from opposite ends.
        x = centred(len(gain))
        gain = (gain + np.interp(-x, x, gain)) / 2
    if not readout.ramps:
        return replace(noise, profile=gain)
    profile, correlation = _after_regridding(readout, gain)
    return replace(noise, profile=profile, correlation=Correlation(correlation))


def noise_in_planes(noise: Noise, readout: Readout) -> Noise:
    """Return the noise of transformed lines, given the noise at the receiver.

    The same arguments give the same object, so that volumes go on sharing their models and maps.
    """
    if not (readout.ramps or (readout.epi and noise.profile is not None)):
        return noise
    return STORE.get(noise, ("in planes", readout), lambda: _in_epi_planes(noise, readout))


def levelled_lines(volume: Volume) -> tuple[Lines, Complexes | None]:
    """Divide out the noise profile that regridding gives, as the estimates and checks assume.

    Returns:
        The lines, and the (x, x) correlation that is left in them, if any. Undoing that too would
        make the object ring.
    """
    if not volume.readout.ramps:
        return volume.lines, None
    profile, correlation = _after_regridding(volume.readout)
    deviation = np.sqrt(profile).astype(np.float32)[:, None, None]
    pieces = tuple(piece / deviation for piece in volume.lines.pieces)
    return Lines(volume.lines.positions, pieces), correlation


def correlation_by_line(shared: Correlation, volume: Volume) -> Correlation:
    """Add what sets the lines of an EPI volume apart: their polarity, and their added phase."""
    added, readout, shape = volume.kspace.added_phase, volume.readout, volume.sampling.mask.shape
    if added is None:
        return shared
    is_mirrored = np.zeros(shape, bool)
    if readout.ramps and readout.echo:
        is_mirrored[tuple(added.positions.T)] = added.reverse != readout.echo.reverse
    return Correlation(shared.matrix, is_mirrored, added.in_matrix(shape))
