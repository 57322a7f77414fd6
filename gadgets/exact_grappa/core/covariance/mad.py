"""The noise covariance without a prescan: the paper's wavelet MAD estimate, for all coil pairs.

The finest diagonal wavelet band of the coil images holds noise, and the object's edges as
outliers. Aliasing spreads the edges so widely that the quiet places are picked first. A MAD along
each principal direction there gives a robust first covariance. The sample covariance of the
coefficients that are no outliers under it then refines the estimate.
"""

import numpy as np
import scipy.fft
import scipy.special

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, phasors, signal_covariance
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_WAVELET = "db2"
"""A longer filter spreads each edge over more coefficients."""
_MAD_OF_NORMAL = 0.6744897501960817
_WANTED_COEFFICIENTS = 40_000
_KEPT_SHARE = 0.9
_LEAST_QUIET_SHARE = 0.25
_AMPLE_SAMPLES = 30
"""Independent samples for each coil, below which their scatter matters more than edges."""
_QUIET = 1.5
_FLOOR = 1e-4


def _half(values: Complexes, axis: int, detail: bool) -> Complexes:
    import pywt

    return pywt.dwt(values, _WAVELET, "periodization", axis)[detail]


def _detail_gain(frequencies: Ints, length: int) -> Reals:
    """Return the power that the detail filter passes at each frequency."""
    import pywt

    taps = np.array(pywt.Wavelet(_WAVELET).dec_hi)
    return abs(phasors(frequencies / length, np.arange(len(taps))) @ taps) ** 2


def acquired_band(planes: int, band: tuple[float, float]) -> Ints:
    """Return the readout frequencies of `planes` that lie in a band, in cycles per plane."""
    kx = centred(planes)
    return kx[(kx >= band[0] * planes - 0.5) & (kx <= band[1] * planes + 0.5)]


def readout_share(planes: int, band: tuple[float, float]) -> float:
    """Return the share of the planes' frequencies that lie in a band."""
    return min(1, band[1] - band[0] + 1 / planes)


def _halves_along_x(planes: int, band: tuple[float, float], per_plane: int) -> Complexes:
    """Return the (2, some x, plane) matrices of the smooth and the fine half."""
    import pywt

    if planes == 1:
        return np.ones((2, 1, 1), np.complex64)
    # Only the acquired band of the readout is white, so the wavelet gets no more than that.
    kx = acquired_band(planes, band)
    kx = kx[len(kx) % 2 :]
    if len(kx) < 2:
        return np.zeros((2, 0, planes), np.complex64)
    stride = max(1, len(kx) // 2 * per_plane // _WANTED_COEFFICIENTS)
    stride = min(stride, max(1, len(kx) // 16))
    readout = np.exp(-2j * np.pi * np.outer(kx, centred(planes)) / planes)
    to_image = phasors(np.arange(len(kx)) / len(kx), kx) / np.sqrt(len(kx) * planes)
    both = np.array(pywt.dwt(to_image @ readout, _WAVELET, "periodization", 0), np.complex64)
    return both[:, stride // 2 :: stride]


def _finest_band(
    lines: Lines, sampling: Sampling, band: tuple[float, float], correlation: Complexes | None
) -> Complexes:
    """Return (2, x, z, y, coil): the band that is smooth along x, and the finest one.

    The latter's noise has the covariance of one sample. In a single plane, the former is smooth
    along the first phase axis instead.
    """
    frequencies = lines.positions - np.array(sampling.mask.shape) // 2
    lengths = [2 * max(-k.min(), k.max() + 1) if np.ptp(k) else 1 for k in frequencies.T]
    gain = sampling.variance[tuple(lines.positions.T)] / np.prod(lengths)
    for k, length in zip(frequencies.T, lengths, strict=True):
        gain = gain * (_detail_gain(k, length) if length > 1 else 1)
    per_plane = int(np.prod([max(1, length // 2) for length in lengths]))
    to_detail = _halves_along_x(lines.planes, band, per_plane).reshape(-1, lines.planes)
    if not len(to_detail):
        return np.zeros((2, 0, 1, 1, lines.coils), complex)
    details = np.concatenate([np.tensordot(to_detail, piece, 1) for piece in lines.pieces], axis=1)

    z, y = (frequencies % lengths).T
    coefficients = []
    axes = np.flatnonzero(np.array(lengths) > 1).tolist()
    for index, detail in enumerate(details):
        plane = np.zeros((*lengths, lines.coils), np.complex64)
        plane[z, y] = detail
        plane = scipy.fft.ifft2(plane, axes=(0, 1), norm="ortho")
        for axis in axes:
            plane = _half(plane, axis, (lines.planes, index, axis) != (1, 0, axes[0]))
        coefficients.append(plane)
    # A plane's noise is spread over the acquired band only, so it is denser there.
    density = np.array(1 / readout_share(lines.planes, band))
    if correlation is not None:
        density = ((to_detail @ correlation) * to_detail.conj()).real.sum(axis=1)
    bands = np.array(coefficients, complex) / np.sqrt(gain.sum() * density).reshape(-1, 1, 1, 1)
    return bands.reshape(2, -1, *bands.shape[1:])


def _quiet(guide: Complexes, finest: Complexes, independent: float) -> Complexes:
    """Return the (coefficient, coil) of `finest` where `guide` shows no more than its noise.

    Both are (x, z, y, coil). Their noise is independent, so the choice does not bias the estimate.
    """
    import scipy.ndimage

    samples = finest.reshape(-1, finest.shape[-1])
    power = (abs(guide) ** 2).sum(axis=-1)
    power = scipy.ndimage.uniform_filter(power, np.minimum(3, power.shape), mode="wrap").ravel()
    share = max(_LEAST_QUIET_SHARE, _AMPLE_SAMPLES * samples.shape[1] / independent)
    bound = max(np.quantile(power, min(share, 1)), _QUIET * np.quantile(power, 0.05))
    return samples[power <= bound]


def _floored(covariance: Complexes, least: float) -> Complexes:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, max(least, _FLOOR * values.mean()))) @ vectors.conj().T


def estimate_covariance(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float] = (-0.5, 0.5),
    correlation: Complexes | None = None,
) -> Complexes:
    """Return E[n n^H] of one sample, (coil, coil).

    `band` is the lowest and highest acquired readout frequency, in cycles per plane. The noise is
    white within it, unless it has an (x, x) `correlation`.
    """
    guide, finest = _finest_band(lines, sampling, band, correlation)
    coils = lines.coils
    if finest[..., 0].size < 4 * coils:
        raise ExactGrappaError(
            "there is no noise prescan, and the scan is too small to estimate the noise from its "
            "data; supply a noise measurement"
        )
    samples = _quiet(guide, finest, finest[..., 0].size / sampling.acceleration)
    # Noise-free data still needs a covariance with a shape; rounding is its noise.
    least = 1e-14 * float(max(abs(piece).max() for piece in lines.pieces) or 1e-12) ** 2
    vectors = np.linalg.eigh(signal_covariance(samples))[1]
    rotated = np.ascontiguousarray(samples @ vectors.conj()).view(float).reshape(-1, coils, 2)
    deviation = np.median(abs(rotated), axis=(0, 2)) / _MAD_OF_NORMAL
    covariance = _floored((vectors * 2 * deviation**2) @ vectors.conj().T, least)

    for _ in range(4):
        distance = ((samples.conj() @ np.linalg.inv(covariance)) * samples).real.sum(axis=1)
        # Dead and duplicated channels add nothing to the distance, so count the others.
        values = np.linalg.eigvalsh(covariance)
        rank = max(1, int((values > 2 * max(least, _FLOOR * values.mean())).sum()))
        cut = scipy.special.gammaincinv(rank, _KEPT_SHARE)
        kept = samples[distance <= cut]
        if len(kept) < 4 * coils:
            break
        lost_to_the_cut = scipy.special.gammainc(rank + 1, cut) / _KEPT_SHARE
        covariance = _floored(signal_covariance(kept) / len(kept) / lost_to_the_cut, least)
    return covariance
