"""Check a measured noise covariance against the imaging data that it is meant to describe.

A prescan with the wrong scale or dwell time gives a noise map that looks right and is not. So
before the fit, the measurement is compared with the noise in a sample of the volume's lines. The
checks speak only when they are sure, and their silence proves nothing.

A *plane* is all the data at one x, after the FFT along the readout.
"""

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.background import OversampledLines, background_noise, margin_noise
from exact_grappa.core.covariance.line_samples import (
    distinct_channels,
    line_variances,
    outer_rows,
    rows_outwards,
    samples_of_rows,
)
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.readout_band import (
    WHOLE_BAND,
    acquired_frequencies,
    acquired_share,
)
from exact_grappa.core.covariance.spikes import white_power
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_CLEAR_POWER_RATIO = 1.6
"""The ratio of power from which empty planes contradict a measurement: 1.26 in the noise map. It
catches a dwell time that is wrong by a factor of 2."""
_STANDARD_ERRORS = 4
"""If either side has few samples, the ratio must also be this many standard errors from 1."""
_GROSS_AMPLITUDE_RATIO = 2.5
"""The ratio of standard deviations from which the outer lines contradict a measurement. It is far
larger than for empty planes, because signal can interfere."""
_FLAT = 2.0
"""The largest ratio of power between two blocks of the outer lines that passes for noise alone.
Signal varies by far more from one part of k-space, or of x, to another."""
_BLOCKS_ALONG_X, _BLOCKS_ALONG_KX, _BLOCKS_OF_LINES = 8, 4, 2
"""How the outer lines are cut up for that test. More blocks show more signal, and more chance."""
_LEAST_IN_BLOCK, _LEAST_PER_CHANNEL = 48, 32
"""The samples that each block along x needs for its median, and that each channel needs for the
principal components. With fewer, chance could pass for a mismatch."""
_ROUNDING = 1e-5
"""Outer lines that are weaker than this share of the peak amplitude may hold only rounding."""
_LOW_GAIN = 0.5
"""Planes in which the filter passes less than this share of the power can show if it is absent."""
_FULL_NOISE = (0.75, 1.5)
"""The range of power, relative to the measurement's, that counts as unfiltered noise. It starts
midway between `_LOW_GAIN` and 1. Above it, signal may be hiding the filter."""


def repeated_channels(lines: Lines) -> int:
    """Count the channels that are all zeros, or an exact copy of another channel."""
    return lines.coils - distinct_channels(lines).shape[1]


def _block_levels(power: Reals, axis: int, blocks: int) -> list[float]:
    """Return the mean noise power of each block along an axis, from a median that ignores edges."""
    return [float(np.median(block) / np.log(2)) for block in np.array_split(power, blocks, axis)]


def _weak_components(samples: Complexes) -> Complexes:
    """Return the weaker half of the principal components of (..., channel) samples.

    Signal gathers in the strong components, so the weak ones show the noise best.
    """
    channels = samples.shape[-1]
    vectors = samples.reshape(-1, channels)
    _, directions = np.linalg.eigh(vectors.T @ vectors.conj())
    return samples @ directions[:, : max(2, channels // 2)].conj()


def _outer_noise(
    lines: Lines, sampling: Sampling, band: tuple[float, float], covariance: Complexes
) -> tuple[Ints, Complexes] | None:
    """Return the part of k-space that has least signal, scaled so that the expected noise is 1.

    Returns:
        The outer kx, going outwards, and the (kx, line, component) samples there, from the outer
        lines and the weak coil components. None if they are too few, or hold no noise at all.
    """
    rows = outer_rows(lines, sampling)
    kx = acquired_frequencies(lines.planes, band)
    kx = kx[np.argsort(abs(kx), kind="stable")][len(kx) // 4 :]  # The object fills the middle.
    prewhitening = Prewhitening.of(covariance)
    needed = max(_BLOCKS_ALONG_X * _LEAST_IN_BLOCK, _LEAST_PER_CHANNEL * prewhitening.channels)
    if len(rows) < _BLOCKS_OF_LINES or len(kx) < _BLOCKS_ALONG_X or len(rows) * len(kx) < needed:
        return None

    # A plane's noise is spread over the acquired band only, so it is denser there.
    density = 1 / acquired_share(lines.planes, band)
    expected_variance = line_variances(lines, sampling)[rows] * density
    expected_variance *= covariance.diagonal().real.mean()
    whiten = prewhitening.forward.T
    spectra = scipy.fft.fft(samples_of_rows(lines, rows), axis=0, norm="ortho")[kx] @ whiten
    spectra /= np.sqrt(expected_variance)[:, None]
    spectra = _weak_components(spectra)

    central_lines = samples_of_rows(lines, rows_outwards(lines, sampling)[:3])
    peak = abs(central_lines @ whiten).max() / np.sqrt(expected_variance.mean())
    if spectra.std() <= _ROUNDING * peak:
        return None
    return kx, spectra


def _gross_mismatch(
    lines: Lines, sampling: Sampling, band: tuple[float, float], covariance: Complexes
) -> float | None:
    """Return the outer lines' noise amplitude over the covariance's, if it is grossly different.

    Signal can pass for strong noise, and noise-free data for weak noise. So the outer lines count
    only if they are as flat as noise alone: along x, along kx, outwards, and across the coils.
    """
    outer_noise = _outer_noise(lines, sampling, band, covariance)
    if outer_noise is None:
        return None
    kx, spectra = outer_noise
    zero_filled = np.zeros((lines.planes, *spectra.shape[1:]), complex)
    zero_filled[kx] = spectra
    x_power = abs(scipy.fft.ifft(zero_filled, axis=0, norm="ortho")) ** 2 * lines.planes / len(kx)
    power = abs(spectra) ** 2

    by_place = [
        *_block_levels(x_power, 0, _BLOCKS_ALONG_X),
        *_block_levels(power, 0, _BLOCKS_ALONG_KX),
        *_block_levels(power, 1, _BLOCKS_OF_LINES),
    ]
    # The components are sorted by their power, so they differ more even in pure noise.
    by_component = _block_levels(power, 2, min(2, power.shape[2]))
    is_flat_in_space = 0 < max(by_place) < _FLAT * min(by_place)
    is_flat_across_coils = max(by_component) < _FLAT**2 * min(by_component)
    if not (is_flat_in_space and is_flat_across_coils):
        return None
    levels = by_place + by_component
    if min(levels) > _GROSS_AMPLITUDE_RATIO**2 or max(levels) < _GROSS_AMPLITUDE_RATIO**-2:
        return float(np.sqrt(np.median(by_place)))
    return None


def _clear_mismatch(background: Noise, measured: Noise) -> float | None:
    """Return the empty planes' noise amplitude over the measured one, if it clearly is not 1."""
    seen, expected = background.covariance.diagonal().real, measured.covariance.diagonal().real
    live = (seen > 0) & (expected > 0)
    if not live.any():
        return None
    power_ratio = float(np.median(seen[live] / expected[live]))
    # The logarithm of a power from n samples has the variance 1 / n.
    variance = sum(1 / noise.samples for noise in (background, measured) if noise.samples)
    limit = max(np.log(_CLEAR_POWER_RATIO), _STANDARD_ERRORS * np.sqrt(variance))
    return power_ratio**0.5 if abs(np.log(power_ratio)) > limit else None


def noise_mismatch(
    lines: Lines,
    sampling: Sampling,
    noise: Noise,
    band: tuple[float, float] = WHOLE_BAND,
    readouts: OversampledLines | None = None,
) -> float | None:
    """Compare the level of a noise measurement with the noise in a volume.

    Planes that hold no object show the volume's noise well. If there are none, its outer lines can
    still show a gross error.

    Args:
        lines: The acquired lines of the volume.
        sampling: The volume's sampling, which says how noisy each line is.
        noise: The measurement, scaled to the volume's dwell time.
        band: The lowest and the highest acquired kx, in cycles per plane.
        readouts: Lines of the same volume that still have their oversampled margins, if it has any.

    Returns:
        The standard deviation of the volume's noise over the measurement's, if they surely differ.
        None if they agree, or if the data cannot tell.
    """
    background = background_noise(lines, sampling, band, readouts, noise.profile)
    if background is None and readouts is not None:
        background = margin_noise(lines, sampling, band, readouts)
    if background is None:
        return _gross_mismatch(lines, sampling, band, noise.covariance)
    return _clear_mismatch(background, noise)


def lacks_filter(lines: Lines, sampling: Sampling, noise: Noise) -> bool:
    """Say whether a volume has its full noise even where the measurement's filter leaves little.

    That happens if the oversampling was removed from the imaging lines, but not from the noise
    lines. The measurement's profile along x then does not describe the volume.

    Args:
        lines: The acquired lines of the volume.
        sampling: The volume's sampling, which says how noisy each line is.
        noise: The measurement, scaled to the volume's dwell time.
    """
    if noise.profile is None:
        return False
    attenuated = noise.profile < _LOW_GAIN
    if attenuated.sum() < 2:
        return False
    rows = outer_rows(lines, sampling)
    deviations = np.sqrt(line_variances(lines, sampling)[rows])
    power, _ = white_power(samples_of_rows(lines, rows) / deviations[:, None], noise.covariance)
    by_plane = power.mean(axis=1)
    # Signal only adds, so the quietest planes of both kinds must show the full level.
    lowest, highest = _FULL_NOISE
    return all(
        lowest < np.percentile(by_plane[planes], 25) < highest
        for planes in (attenuated, ~attenuated)
    )
