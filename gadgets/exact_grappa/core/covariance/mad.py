"""Estimate the noise covariance by the median absolute deviation (MAD) of a wavelet band.

This is the last resort, for a scan that has neither a prescan nor planes without an object. It is
the paper's estimate, extended from each coil's variance to the whole covariance. The finest
diagonal wavelet band of the aliased coil images holds noise, with the object's edges as outliers.

1. Transform the acquired lines into that band, and into a second band, the *guide*.
2. Keep the places where the guide is quiet. Aliasing spreads the edges too widely for a median
   alone. The guide has the same edges but independent noise, so the choice causes no bias.
3. Take the MAD along each principal direction of the coils, for a robust first covariance.
4. Refine it by the sample covariance of the coefficients that are no outliers under it.

A *plane* is a position along x. `pywt` and `scipy.ndimage` are imported where they are used,
because they are slow to import and most scans never get here.
"""

import numpy as np
import scipy.fft
import scipy.special

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, outer_product_sum, phasors
from exact_grappa.core.covariance.line_samples import line_variances
from exact_grappa.core.covariance.readout_band import (
    WHOLE_BAND,
    acquired_frequencies,
    acquired_share,
)
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_WAVELET = "db2"
"""A short filter. A longer one spreads each edge over more coefficients."""
_MAD_OF_NORMAL = 0.6744897501960817
"""The median of |x| for a standard normal x."""
_WANTED_COEFFICIENTS = 40_000
"""A larger volume is thinned along x towards this many coefficients of each coil, to save time. A
quarter of them still gives a variance to 1 %."""
_LEAST_POSITIONS = 8
"""The thinning leaves this many positions along x, so that some of them can be free of edges."""
_LEAST_PER_COIL = 4
"""The fewest coefficients for each coil from which a covariance is estimated at all."""
_AMPLE_PER_COIL = 30
"""The independent samples for each coil that are kept even if not all are quiet. With fewer, their
scatter would do more harm than the edges."""
_LEAST_QUIET_SHARE = 0.25
"""The quietest places that are always kept. Fewer would avoid more edges, and scatter more."""
_QUIET = 1.5
"""Further places are kept if the guide's power is within this factor of its 5th percentile. So a
volume with few edges keeps most of its coefficients."""
_INLIER_SHARE = 0.9
"""The share of pure noise that the refinement keeps. Its cut removes the edges that remain, and the
covariance is corrected for the noise that it removes too."""
_REFINEMENTS = 4
"""How often the outliers are chosen anew, each time under the last covariance."""
_EIGENVALUE_FLOOR = 1e-4
"""The least eigenvalue of an estimate, relative to their mean. It keeps the estimate invertible."""
_ROUNDING_POWER = 1e-14
"""The power of complex64's rounding, relative to the largest sample. It serves as the noise of
noise-free data, which still need a covariance."""


def _wavelet_halves(values: Complexes, axis: int) -> tuple[Complexes, Complexes]:
    """Split values into their smooth and their fine half along an axis, by one wavelet step."""
    import pywt

    return pywt.dwt(values, _WAVELET, "periodization", axis)


def _fine_gain(frequencies: Ints, length: int) -> Reals:
    """Return the power that the wavelet's fine filter passes at whole frequencies of an FFT."""
    import pywt

    taps = np.array(pywt.Wavelet(_WAVELET).dec_hi)
    return abs(phasors(frequencies / length, np.arange(len(taps))) @ taps) ** 2


def _halves_along_x(planes: int, band: tuple[float, float], per_position: int) -> Complexes:
    """Return the matrices from the planes to the smooth and the fine half, (2, position, plane).

    Each position along x will give `per_position` coefficients. Positions that are not needed for
    `_WANTED_COEFFICIENTS` are left out.
    """
    if planes == 1:
        return np.ones((2, 1, 1), np.complex64)
    # Only the acquired band of the readout is white, so the wavelet acts on an image of that band.
    kx = acquired_frequencies(planes, band)
    kx = kx[len(kx) % 2 :]  # The wavelet needs an even length.
    if len(kx) < 2:
        return np.zeros((2, 0, planes), np.complex64)
    to_band = np.exp(-2j * np.pi * np.outer(kx, centred(planes)) / planes)
    to_image = phasors(np.arange(len(kx)) / len(kx), kx) / np.sqrt(len(kx) * planes)
    halves = np.array(_wavelet_halves(to_image @ to_band, axis=0), np.complex64)

    positions = len(kx) // 2
    stride = min(positions * per_position // _WANTED_COEFFICIENTS, positions // _LEAST_POSITIONS)
    stride = max(1, stride)
    return halves[:, stride // 2 :: stride]


def _noise_gain(variance: Reals, frequencies: Ints, lengths: list[int]) -> float:
    """Return the noise variance of a coefficient that is fine along z and y.

    Args:
        variance: (line,): the noise variance of each acquired line.
        frequencies: (line, 2): the (kz, ky) of each line.
        lengths: The (z, y) size of the images.
    """
    gain = variance / np.prod(lengths)
    for k, length in zip(frequencies.T, lengths, strict=True):
        if length > 1:
            gain = gain * _fine_gain(k, length)
    return gain.sum()


def _along_phase_axes(
    samples: Complexes, frequencies: Ints, lengths: list[int], smooth_first_axis: bool
) -> Complexes:
    """Return the fine wavelet band of the zero-filled image of (line, coil) samples, (z, y, coil).

    With `smooth_first_axis`, the band is smooth along the first axis that has more than one line.
    """
    z, y = (frequencies % lengths).T
    kspace = np.zeros((*lengths, samples.shape[1]), np.complex64)
    kspace[z, y] = samples
    band = scipy.fft.ifft2(kspace, axes=(0, 1), norm="ortho")
    axes = [axis for axis, length in enumerate(lengths) if length > 1]
    for axis in axes:
        smooth, fine = _wavelet_halves(band, axis)
        band = smooth if smooth_first_axis and axis == axes[0] else fine
    return band


def _wavelet_bands(
    lines: Lines, sampling: Sampling, band: tuple[float, float], correlation: Complexes | None
) -> Complexes:
    """Return the guide and the finest band of the coil images, (2, x, z, y, coil).

    The finest band is fine along every axis, and is scaled so that its noise has the covariance of
    one sample. The guide differs in being smooth along x. If there is only one plane, it is smooth
    along the first phase axis instead.
    """
    frequencies = lines.positions - np.array(sampling.mask.shape) // 2
    # The images get the smallest even size that holds the acquired lines.
    lengths = [2 * max(-k.min(), k.max() + 1) if np.ptp(k) > 0 else 1 for k in frequencies.T]
    per_position = int(np.prod([max(1, length // 2) for length in lengths]))
    along_x = _halves_along_x(lines.planes, band, per_position).reshape(-1, lines.planes)
    if len(along_x) == 0:
        return np.zeros((2, 0, 1, 1, lines.coils), complex)

    # (position, line, coil): first the guide's positions along x, and then the finest band's.
    halves = np.concatenate([np.tensordot(along_x, piece, 1) for piece in lines.pieces], axis=1)
    coefficients = [
        _along_phase_axes(samples, frequencies, lengths, lines.planes == 1 and index == 0)
        for index, samples in enumerate(halves)
    ]

    phase_gain = _noise_gain(line_variances(lines, sampling), frequencies, lengths)
    if correlation is None:
        # A plane's noise is spread over the acquired band only, so it is denser there.
        readout_gain = np.array(1 / acquired_share(lines.planes, band))
    else:
        readout_gain = ((along_x @ correlation) * along_x.conj()).real.sum(axis=1)
    deviation = np.sqrt(phase_gain * readout_gain).reshape(-1, 1, 1, 1)
    bands = np.array(coefficients, complex) / deviation
    return bands.reshape(2, -1, *bands.shape[1:])


def _quiet_coefficients(guide: Complexes, finest: Complexes, independent: float) -> Complexes:
    """Return the (coefficient, coil) of `finest` where the guide's local power is lowest.

    Both bands are (x, z, y, coil). Aliasing repeats the noise, so only the number `independent` of
    their places are independent.
    """
    import scipy.ndimage

    coils = finest.shape[-1]
    power = (abs(guide) ** 2).sum(axis=-1)
    power = scipy.ndimage.uniform_filter(power, np.minimum(3, power.shape), mode="wrap").ravel()
    share = min(max(_LEAST_QUIET_SHARE, _AMPLE_PER_COIL * coils / independent), 1)
    limit = max(np.quantile(power, share), _QUIET * np.quantile(power, 0.05))
    return finest.reshape(-1, coils)[power <= limit]


def _floor(eigenvalues: Reals, rounding_power: float) -> float:
    """Return the least eigenvalue that an estimate may have."""
    return max(rounding_power, _EIGENVALUE_FLOOR * eigenvalues.mean())


def _floored(covariance: Complexes, rounding_power: float) -> Complexes:
    """Raise the small eigenvalues of a covariance to their floor."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, _floor(values, rounding_power))) @ vectors.conj().T


def _mad_covariance(samples: Complexes) -> Complexes:
    """Return the covariance of (sample, coil) values, by the MAD of each principal component."""
    _, directions = np.linalg.eigh(outer_product_sum(samples))
    components = np.ascontiguousarray(samples @ directions.conj())
    real_and_imaginary = components.view(float).reshape(-1, samples.shape[1], 2)
    deviation = np.median(abs(real_and_imaginary), axis=(0, 2)) / _MAD_OF_NORMAL
    return (directions * 2 * deviation**2) @ directions.conj().T


def _refined(covariance: Complexes, samples: Complexes, rounding_power: float) -> Complexes:
    """Improve a covariance by the sample covariance of the (sample, coil) values that fit it.

    For Gaussian noise in r channels, the distance n^H G^-1 n has a gamma distribution of shape r.
    The samples within a distance c have the covariance G P(r + 1, c) / P(r, c), where P is the
    regularized incomplete gamma function.
    """
    coils = samples.shape[1]
    for _ in range(_REFINEMENTS):
        distance = ((samples.conj() @ np.linalg.inv(covariance)) * samples).real.sum(axis=1)
        # Dead and duplicated channels add nothing to the distance, so count the others.
        values = np.linalg.eigvalsh(covariance)
        rank = max(1, int((values > 2 * _floor(values, rounding_power)).sum()))
        cut = scipy.special.gammaincinv(rank, _INLIER_SHARE)
        inliers = samples[distance <= cut]
        if len(inliers) < _LEAST_PER_COIL * coils:
            break
        shrinkage = scipy.special.gammainc(rank + 1, cut) / _INLIER_SHARE
        covariance = _floored(outer_product_sum(inliers) / len(inliers) / shrinkage, rounding_power)
    return covariance


def mad_covariance(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float] = WHOLE_BAND,
    correlation: Complexes | None = None,
) -> Complexes:
    """Estimate the noise covariance of a volume by the wavelet MAD.

    Args:
        lines: The acquired lines of the volume.
        sampling: The volume's sampling, which says how noisy each line is.
        band: The lowest and the highest acquired kx, in cycles per plane.
        correlation: (x, x): the correlation of the noise along x, as after regridding. Without it,
            the noise is taken as white within the band.

    Returns:
        (coil, coil): E[n n^H] of one sample. It is always positive definite.

    Raises:
        ExactGrappaError: If the volume has too few wavelet coefficients for its coils.
    """
    guide, finest = _wavelet_bands(lines, sampling, band, correlation)
    count = finest[..., 0].size
    if count < _LEAST_PER_COIL * lines.coils:
        raise ExactGrappaError(
            "the scan is too small to estimate the noise from its data, so it needs a noise "
            "measurement"
        )
    samples = _quiet_coefficients(guide, finest, independent=count / sampling.acceleration)
    largest = float(max(abs(piece).max() for piece in lines.pieces))
    if largest == 0:
        largest = 1e-12  # Any scale will do for a blank volume.
    rounding_power = _ROUNDING_POWER * largest**2
    first_estimate = _floored(_mad_covariance(samples), rounding_power)
    return _refined(first_estimate, samples, rounding_power)
