"""The noise covariance from a prescan: lines that were acquired without excitation.

This is the best source of the covariance, and is used whenever a scan has one. The steps are:

1. Leave out copied lines, lines of zeros, spikes and bursts, and subtract a DC offset.
2. Keep the band of the readout that the image keeps. The receiver's filter lowers the noise in the
   oversampled margins, which would otherwise bias the covariance.
3. If the filter droops within that band too, divide it out, and keep it as a profile along x.
4. Take the sample covariance.

Each remedy acts only on significant evidence, so a clean, white prescan gives its plain covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals, centred, outer_product_sum
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.profile import smooth_spectrum
from exact_grappa.core.covariance.spikes import clean_samples, has_offset, white_power

_SHORT = 10
"""A prescan with fewer samples than this for each coil gets a warning. Single voxels of the maps
are then off by several percent."""
_SCATTER_PERCENT = 60
"""That warning puts the maps' scatter at this many percent over sqrt(samples - coils). It is a
little above the 50 of a standard deviation that is estimated from as many complex samples."""
_LEAST_GAIN = 0.25
"""Frequencies at which the filter passes less than this share of the power do not count towards
the covariance. The filter is too steep there to be divided out."""


class TooFewSamplesError(ExactGrappaError):
    """A prescan has no more samples than coils, so its covariance cannot be inverted.

    Attributes:
        samples: The number of its samples for each coil.
    """

    samples = 0


@dataclass(frozen=True, eq=False)
class _Spectra:
    """Noise lines of one length, in the band that the image keeps.

    Attributes:
        values: (line, bin, coil): their FFT, with the bins in the order of the image's x.
        frequencies: (bin,), in cycles per sample.
        count: The number of independent samples of each coil.
        products: (coil, coil): the sum of n n^H. Over `count`, it is the covariance.
        left_out: The number of samples that spikes and bursts have cost.
    """

    values: Complexes
    frequencies: Reals
    count: float
    products: Complexes
    left_out: int


@dataclass(frozen=True, eq=False)
class _ReceiverFilter:
    """The smoothed logarithm of the noise power at a few frequencies, in cycles per sample."""

    frequencies: Reals
    log_gain: Reals
    is_periodic: bool
    """Whether the receiver's whole band was measured, so that its two ends meet."""

    def gain(self, frequencies: Reals) -> Reals:
        """Return the factor on the noise power, which is about 1 in the middle of the band."""
        period = 1 if self.is_periodic else None
        return np.exp(np.interp(frequencies, self.frequencies, self.log_gain, period=period))


def _distinct_lines(block: Complexes) -> Complexes:
    """Copy the lines that are neither zeros nor repeats, as (line, sample, coil) complex64."""
    row_by_content = {hash(line.tobytes()): row for row, line in enumerate(block) if line.any()}
    rows = sorted(row_by_content.values())
    return np.ascontiguousarray(block[rows].swapaxes(1, 2), np.complex64)


def _cleaned_spectra(lines: Complexes, passband: float) -> _Spectra:
    """Remove spikes and any offset from (line, sample, coil) noise, which is overwritten."""
    length = lines.shape[1]
    clean = clean_samples(lines)
    left_out = int((~clean).sum())
    if left_out > 0:
        has_clean_samples = clean.any(axis=1)
        lines, clean = lines[has_clean_samples], clean[has_clean_samples]
        lines[~clean] = 0
    bins = centred(max(1, round(length * passband)))

    def transformed(count: float) -> _Spectra:
        values = scipy.fft.ifft(lines, axis=1, norm="ortho")[:, bins]
        return _Spectra(values, bins / length, count, outer_product_sum(values), left_out)

    spectra = transformed(clean.sum() * len(bins) / length)
    if not spectra.products.any():
        return spectra
    mean = lines.sum(axis=(0, 1), dtype=complex) / clean.sum()
    if not has_offset(
        mean, int(clean.sum()), spectra.products / spectra.count, round(spectra.count)
    ):
        return spectra
    lines[clean] -= mean
    return transformed(spectra.count - 1)  # Estimating the mean costs one sample.


def _receiver_filter(spectra: _Spectra, is_periodic: bool) -> _ReceiverFilter | None:
    """Return the filter that all coils share, or None if the band may be flat."""
    coils = len(spectra.products)
    if not spectra.products.any() or spectra.count <= coils:
        return None
    power, channels = white_power(spectra.values, spectra.products / spectra.count)
    smooth = smooth_spectrum(spectra.frequencies, power.mean(axis=0), len(power) * channels)
    if smooth is None:
        return None
    frequencies, log_power = smooth
    middle_half = abs(frequencies) <= np.median(abs(frequencies))
    return _ReceiverFilter(frequencies, log_power - np.median(log_power[middle_half]), is_periodic)


def _unfiltered_sums(
    spectra: _Spectra, receiver: _ReceiverFilter | None
) -> tuple[Complexes, float]:
    """Return the sum of n n^H and its count of samples, with the filter divided out."""
    if receiver is None:
        return spectra.products, spectra.count
    gain = receiver.gain(spectra.frequencies)
    usable = gain >= _LEAST_GAIN
    flat = spectra.values[:, usable] / np.sqrt(gain[usable, None]).astype(np.float32)
    return outer_product_sum(flat), spectra.count * usable.mean()


def _report_doubts(samples: int, coils: int, left_out: int, report: Report) -> None:
    """Warn of spikes, and of a prescan that is short."""
    if left_out > 0:
        text = (
            f"the noise prescan has spikes, and {left_out} of its samples are left out; the maps "
            "do not describe spikes in the image"
        )
        report(warning("prescan-spikes", text))
    if samples < _SHORT * coils:
        percent = _SCATTER_PERCENT / (samples - coils) ** 0.5
        text = (
            f"the noise prescan is short ({samples} samples for {coils} coils): the maps are "
            f"corrected for its bias, but remain uncertain by about {percent:.0f} %"
        )
        report(warning("prescan-short", text))


def prescan_noise(
    blocks: Sequence[Complexes],
    planes: int,
    passband: float = 1,
    report: Report = lambda _: None,
) -> Noise | None:
    """Estimate the noise from the lines of a prescan.

    Args:
        blocks: The noise lines, each block (line, coil, sample). Blocks may differ in the length
            of their lines, but must have been scaled to the same dwell time.
        planes: The size of the image along x, for the profile of the receiver's filter.
        passband: The share of the receiver's band that the image keeps: 0.5 with twofold
            oversampling.
        report: Is told the warnings.

    Returns:
        The noise, or None if the lines hold only zeros.

    Raises:
        TooFewSamplesError: If there are no more samples than coils.
    """
    all_spectra = [
        _cleaned_spectra(lines, passband) for lines in map(_distinct_lines, blocks) if len(lines)
    ]
    receiver = None
    if all_spectra:
        longest = max(all_spectra, key=lambda spectra: spectra.count)
        receiver = _receiver_filter(longest, is_periodic=passband == 1)
    sums = [_unfiltered_sums(spectra, receiver) for spectra in all_spectra]
    products = np.sum([block_products for block_products, _ in sums], axis=0)
    count = sum(block_count for _, block_count in sums)
    if not products.any():
        report(warning("prescan-zeros", "the noise lines hold only zeros"))
        return None

    samples, coils = round(count), len(products)
    if samples <= coils:
        error = TooFewSamplesError(
            f"the noise prescan has {samples} samples in the image's band, too few for "
            f"{coils} coils"
        )
        error.samples = samples
        raise error
    _report_doubts(samples, coils, sum(spectra.left_out for spectra in all_spectra), report)
    profile = None if receiver is None else receiver.gain(centred(planes) / planes * passband)
    return Noise(products / count, "prescan", samples, profile)
