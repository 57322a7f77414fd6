"""The noise from a prescan: its covariance and its spectrum, in the band that the image keeps.

Each remedy acts only on significant evidence, so a clean, white prescan gives its plain covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals, centred, signal_covariance
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.profile import smooth_spectrum
from exact_grappa.core.covariance.spikes import clean_samples, has_offset, white_power

_SHORT = 10
"""Samples for each coil below which single voxels of the maps are off by several percent."""
_LEAST_GAIN = 0.25
"""Where the filter passes less power, it is too steep to be divided out."""


@dataclass(frozen=True, eq=False)
class _Band:
    """The spectra of some lines of one length."""

    spectra: Complexes
    """(line, bin, coil), in the order of the image's planes."""
    frequencies: Reals
    """(bin,), in cycles per sample."""
    count: float
    """The independent samples in it, for each coil."""
    scatter: Complexes
    """(coil, coil): the sum of their products."""
    spiked: int
    """The samples that were left out."""

    @classmethod
    def of(cls, lines: Complexes, passband: float) -> "_Band":
        """Take (line, sample, coil) noise, which is overwritten."""
        length, clean = lines.shape[1], clean_samples(lines)
        spiked, left = int((~clean).sum()), clean.any(axis=1)
        if spiked:
            lines, clean = lines[left], clean[left]
            lines[~clean] = 0
        bins = centred(max(1, round(length * passband)))

        def band(spent: int) -> _Band:
            spectra = scipy.fft.ifft(lines, axis=1, norm="ortho")[:, bins]
            count = clean.sum() * len(bins) / length - spent
            return cls(spectra, bins / length, count, signal_covariance(spectra), spiked)

        whole, mean = band(0), lines.sum(axis=(0, 1), dtype=complex) / clean.sum()
        if whole.scatter.any() and has_offset(
            mean, int(clean.sum()), whole.scatter / whole.count, round(whole.count)
        ):
            lines[clean] -= mean
            return band(1)
        return whole

    def flattened(self, gain: Reals) -> tuple[Complexes, float]:
        """Return `scatter` and `count` without a filter of (bin,) power `gain`."""
        kept = gain >= _LEAST_GAIN
        spectra = self.spectra[:, kept] / np.sqrt(gain[kept, None]).astype(np.float32)
        return signal_covariance(spectra), self.count * kept.mean()


def _distinct(block: Complexes) -> Complexes:
    """Return the lines that are neither zero nor a copy, as (line, sample, coil) complex64."""
    rows = {hash(line.tobytes()): row for row, line in enumerate(block) if line.any()}
    return np.ascontiguousarray(block[sorted(rows.values())].swapaxes(1, 2), np.complex64)


def _filter(band: _Band, periodic: bool) -> Callable[[Reals], Reals] | None:
    """Return the power gain by frequency, about 1 in the middle, unless the band may be flat."""
    if not band.scatter.any() or band.count <= len(band.scatter):
        return None
    power, channels = white_power(band.spectra, band.scatter / band.count)
    smooth = smooth_spectrum(band.frequencies, power.mean(axis=0), len(power) * channels)
    if smooth is None:
        return None
    known, level = smooth
    level = level - np.median(level[abs(known) <= np.median(abs(known))])
    return lambda at: np.exp(np.interp(at, known, level, period=1 if periodic else None))


def prescan_noise(
    blocks: Sequence[Complexes],
    planes: int,
    passband: float = 1,
    report: Report = lambda _: None,
) -> Noise | None:
    """Return the noise of (line, coil, sample) blocks, or None if they hold only zeros.

    The image has `planes` along x, which are the share `passband` of the receiver's band.
    """
    bands = [_Band.of(lines, passband) for lines in map(_distinct, blocks) if len(lines)]
    gain = _filter(max(bands, key=lambda band: band.count), passband == 1) if bands else None
    sums = [b.flattened(gain(b.frequencies)) if gain else (b.scatter, b.count) for b in bands]
    scatter, count = np.sum([each for each, _ in sums], axis=0), sum(each for _, each in sums)
    if not scatter.any():
        report(warning("prescan-zeros", "the noise lines hold only zeros"))
        return None
    samples, coils = round(count), len(scatter)
    if samples <= coils:
        raise ExactGrappaError(
            f"the noise prescan has {samples} samples in the image's band, too few for "
            f"{coils} coils; acquire a longer one, or set noise_source=mad"
        )
    if spiked := sum(band.spiked for band in bands):
        report(
            warning(
                "prescan-spikes",
                f"the noise prescan has spikes, and {spiked} of its samples are left out; the maps do "
                "not describe spikes in the image",
            )
        )
    if samples < _SHORT * coils:
        report(
            warning(
                "prescan-short",
                f"the noise prescan is short ({samples} samples for {coils} coils): the maps are "
                f"corrected for its bias, but remain uncertain by about "
                f"{60 / (samples - coils) ** 0.5:.0f} %",
            )
        )
    profile = gain(centred(planes) / planes * passband) if gain else None
    return Noise(scatter / count, "prescan", samples, profile)
