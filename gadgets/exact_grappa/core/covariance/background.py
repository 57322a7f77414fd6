"""Estimate the noise from the planes that hold no object.

A *plane* is all the data at one x, after the FFT along the readout. Empty planes lie beside the
object, or in the *margins* that an oversampled readout has outside the image. They give the
covariance of a scan without a prescan (`estimate.py`), and test that of a scan with one
(`check.py`).

An object puts most of its signal into the central lines, and noise does not. So a plane is empty if
its central lines are hardly stronger than its outer ones, and those outer lines are then pure
noise. Several choices of empty planes are tried in turn. The first is used whose noise has one
level throughout, and is not contradicted by the data in the middle of the image. `margin_noise`
applies the same tests after it has divided out the receiver's filter (`margins.py`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Reals,
    centred,
    outer_product_sum,
    safe_divide,
)
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.line_samples import (
    LEAST_OUTWARD_LINES,
    line_variances,
    outward_sample,
)
from exact_grappa.core.covariance.margins import LEAST_GAIN, possible_filters
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.readout_band import WHOLE_BAND, without_ringing
from exact_grappa.core.covariance.spikes import loud_lines, white_power
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_LEAST_SAMPLES, _LEAST_SAMPLES_PER_COIL = 96, 8
"""The independent samples that an estimate needs, in all and for each coil. Fewer would give a
covariance that scatters too much, and could not show whether their level is even."""
_LEAST_EMPTY_PLANES = 3
"""Two would not do: an object's two tips are points, which are equally strong in every line."""
_MOST_CENTRAL_EXCESS = (1.5, 4)
"""The limits on central over outer power in an empty plane. The first is strict. A real object
rings into the planes beside it, so the second is tried if the first gives no estimate."""
_FLAT_BAND = 0.29
"""The frequency, in cycles per sample, at which a Siemens receiver's filter begins to fall."""
_LEVEL_TOLERANCE = 0.04
"""By what share the power may vary across planes or lines, beyond chance. It is 2 % of the map."""
_ROUNDING = 1e-11
"""Outer lines with less than this share of the strongest plane's power hold only the rounding of
complex64. Their plane has no noise to measure, as in margins that a converter filled with zeros."""
_TOO_WEAK, _TOO_STRONG = 0.5, 1.3
"""The power in the middle of the image, relative to an estimate and beyond chance, that contradicts
the estimate."""
_MOST_WEAK_SPREAD = 1.2
"""The ratio of power, beyond chance, within which weak components are of one level, like noise."""
_TIP_ERRORS = 5
"""The standard errors by which a plane beside the object must be too loud, to count as its tip.
Noise alone does that about once in a million planes."""
_FLAT_GAIN = 0.99
"""A filter that passes more than this share of the power in every plane of the image is flat."""


@dataclass(frozen=True, eq=False)
class OversampledLines:
    """A choice of a volume's lines over the whole readout, the oversampled margins included.

    Attributes:
        lines: The lines, with more planes than the image and the same centre along x. Their (z, y)
            positions may count from any origin.
        variance: (line,): the noise variance of each line in one plane, in units of the covariance
            of one sample.
    """

    lines: Lines
    variance: Reals


def _central_excess(samples: Complexes) -> Reals:
    """Return each plane's central over outer power, lowered by the part that chance may explain.

    The lines of the (x, line, coil) samples run outwards. A plane without noise gets infinity.
    """
    central_lines = max(2, samples.shape[1] // 8)
    outer_half = slice(samples.shape[1] // 2, None)
    by_coil = abs(samples).astype(float) ** 2
    coil_levels = by_coil[:, outer_half].mean(axis=(0, 1))
    power = safe_divide(by_coil, coil_levels).sum(axis=2)  # So that every coil counts equally.
    outer = power[:, outer_half].mean(axis=1)
    outer[outer < _ROUNDING * power.mean(axis=1).max()] = 0
    central = power[:, :central_lines].mean(axis=1)
    return safe_divide(central, outer, np.inf) / (1 + 1 / np.sqrt(central_lines))


def _with_margins(
    samples: Complexes, readouts: OversampledLines | None, band: tuple[float, float]
) -> tuple[Complexes, Reals, Bools]:
    """Replace the image's (x, line, coil) samples by whole readouts, if there are enough.

    Returns:
        The samples to use, the (x,) central excess of their planes, and which planes lie within
        the image. Such a plane has the larger excess that either set of samples shows.
    """
    image_excess = _central_excess(samples)
    if readouts is not None:
        whole = outward_sample(readouts.lines, readouts.variance)
        if whole.shape[1] >= LEAST_OUTWARD_LINES:
            whole, _ = without_ringing(whole, band)
            in_image = np.isin(centred(len(whole)), centred(len(samples)))
            excess = _central_excess(whole)
            excess[in_image] = np.maximum(excess[in_image], image_excess)
            return whole, excess, in_image
    return samples, image_excess, np.ones(len(samples), bool)


def _choices_of_planes(excess: Reals, in_image: Bools, frequency: Reals) -> Iterator[Bools]:
    """Yield the distinct sets of planes that may be empty, each (x,), in the order to try them.

    The later sets leave out planes in which the receiver's filter may have lowered the noise.
    """
    flat = frequency <= _FLAT_BAND
    regions = [np.ones_like(in_image), in_image | flat, in_image, flat]
    tried = set()
    for limit in _MOST_CENTRAL_EXCESS:
        for region in regions:
            empty = (excess < limit) & region
            if empty.tobytes() not in tried:
                tried.add(empty.tobytes())
                yield empty


def _is_level(means: Reals, values: float) -> bool:
    """Say whether mean powers near 1, from `values` independent samples in all, have one level."""
    half_error = 2 / np.sqrt(values)  # The standard error of the difference of the two halves.
    # One mean scatters by half_error * sqrt(len(means)) / 2. This allows 1.5 times that, and more.
    scatters = means.std() > _LEVEL_TOLERANCE + half_error * (np.sqrt(len(means)) * 0.75 + 1)
    inner, outer = (half.mean() for half in np.array_split(means, 2))
    has_trend = abs(inner - outer) > _LEVEL_TOLERANCE + 4 * half_error
    return not (scatters or has_trend)


def _level_noise(samples: Complexes, share: float) -> tuple[Complexes, int] | None:
    """Estimate the covariance from (plane, line, coil) samples, if they hold noise of one level.

    Loud planes and lines are left out first. Both axes run outwards, so a filter shows as a trend
    across the planes, and signal as a trend across the lines.

    Args:
        samples: The outer lines of the planes that seem empty.
        share: The number of independent samples that each one is worth.

    Returns:
        The covariance and its number of independent samples, or None.
    """
    least_samples = max(_LEAST_SAMPLES, _LEAST_SAMPLES_PER_COIL * samples.shape[2])
    while True:
        planes, lines, _ = samples.shape
        count = planes * lines
        if count * share < least_samples or planes < _LEAST_EMPTY_PLANES:
            return None
        covariance = outer_product_sum(samples) / count
        power, channels = white_power(samples, covariance)
        by_plane, by_line = power.mean(axis=1), power.mean(axis=0)
        is_loud_plane = loud_lines(by_plane, lines * channels)
        is_loud_line = loud_lines(by_line, planes * channels * share)
        if is_loud_plane.any():
            samples = samples[~is_loud_plane]
        elif is_loud_line.any():
            samples = samples[:, ~is_loud_line]
        else:
            break
    values = count * channels * share
    if _is_level(by_plane, values) and _is_level(by_line, values):
        return covariance, round(count * share)
    return None


def _contradicts(object_samples: Complexes, covariance: Complexes, count: int) -> bool:
    """Say whether (..., coil) samples with an object in them clearly have other noise.

    They are compared, by generalized eigenvalues, with a `covariance` from `count` samples. Signal
    only adds, so no component may be much weaker than 1. Signal also fills the components unevenly,
    so weak components of one level above 1 show stronger noise. A single channel cannot show that.
    """
    object_count = object_samples[..., 0].size
    object_covariance = outer_product_sum(object_samples) / object_count
    whiten = Prewhitening.of(covariance).forward
    # Prewhitening turns `covariance` into its mean noise power times the identity.
    noise_power = covariance.diagonal().real.mean()
    power = np.linalg.eigvalsh(whiten @ object_covariance @ whiten.conj().T) / noise_power
    channels = len(power)
    weak = power[: max(2, channels // 2)]
    # The eigenvalues of a sample covariance spread by about this factor, squared, to either side.
    slack = 1 + np.sqrt(channels / count) + np.sqrt(channels / object_count)
    is_weaker = weak[0] * slack**2 < _TOO_WEAK
    is_level = channels > 1 and weak[-1] < _MOST_WEAK_SPREAD * slack**2 * weak[0]
    is_stronger = is_level and min(weak[0] * slack, weak.mean()) > _TOO_STRONG
    return bool(is_weaker or is_stronger)


@dataclass(frozen=True, eq=False)
class _Planes:
    """The planes of a volume, among which empty ones are sought.

    Attributes:
        outer_lines: (x, line, coil): their samples, without the central lines, going outwards.
        excess: (x,): their central over their outer power.
        in_image: (x,): which of them lie within the image.
        share: The number of independent samples that each sample is worth.
    """

    outer_lines: Complexes
    excess: Reals
    in_image: Bools
    share: float

    @classmethod
    def of(
        cls,
        lines: Lines,
        sampling: Sampling,
        band: tuple[float, float],
        readouts: OversampledLines | None,
    ) -> "_Planes | None":
        """Return the planes, or None if the volume is too small to tell which are empty."""
        if lines.planes <= _LEAST_EMPTY_PLANES:
            return None
        samples = outward_sample(lines, line_variances(lines, sampling))
        if samples.shape[1] < LEAST_OUTWARD_LINES:
            return None
        samples, share = without_ringing(samples, band)
        samples, excess, in_image = _with_margins(samples, readouts, band)
        outer_lines = samples[:, samples.shape[1] // 4 :]
        return cls(outer_lines, excess, in_image, share)

    @property
    def frequency(self) -> Reals:
        """(x,): the readout frequency of each plane, in cycles per sample and without a sign."""
        return abs(centred(len(self.excess))) / len(self.excess)

    def without_filter(self, gain: Reals) -> "_Planes":
        """Divide out an (x,) factor on the noise power."""
        deviation = np.sqrt(gain).astype(np.float32)[:, None, None]
        return replace(self, outer_lines=self.outer_lines / deviation)

    def _without_tips(self, empty: Bools) -> Bools:
        """Unmark the planes at the ends of the empty runs that are louder than those within.

        An object's tip is a point, which is equally strong in every line and so seems empty. It
        would also hide in a covariance that it had added to, so the inner planes alone judge it.
        """
        inner = empty & np.roll(empty, 1) & np.roll(empty, -1)
        _, lines, coils = self.outer_lines.shape
        count = inner.sum() * lines * self.share
        if count < 2 * coils or not self.outer_lines[inner].any():
            return empty
        covariance = outer_product_sum(self.outer_lines[inner]) / (inner.sum() * lines)
        ends = np.flatnonzero(empty & ~inner)
        power, channels = white_power(self.outer_lines[ends], covariance)
        expected = count / (count - channels)  # For samples that the covariance has not seen.
        error = np.sqrt(expected * (1 / lines + 1 / count) / channels)
        is_tip = power.mean(axis=1) > expected * (1 + _LEVEL_TOLERANCE + _TIP_ERRORS * error)
        return empty & ~np.isin(np.arange(len(empty)), ends[is_tip])

    def noise_in(self, empty: Bools) -> Noise | None:
        """Return the noise of the (x,) marked planes, unless it is uneven or is contradicted."""
        empty = self._without_tips(empty)
        outwards = np.argsort(self.frequency, kind="stable")
        estimate = _level_noise(self.outer_lines[outwards[empty[outwards]]], self.share)
        if estimate is None:
            return None
        covariance, count = estimate
        middle_of_image = self.in_image & (self.frequency <= 0.25)
        outermost_lines = self.outer_lines[middle_of_image, self.outer_lines.shape[1] // 2 :]
        if _contradicts(outermost_lines, covariance, count):
            return None
        return Noise(covariance, "background", count)


def background_noise(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float] = WHOLE_BAND,
    readouts: OversampledLines | None = None,
    profile: Reals | None = None,
) -> Noise | None:
    """Estimate the noise from the planes of a volume that hold no object.

    Args:
        lines: The acquired lines of the volume.
        sampling: The volume's sampling, which says how noisy each line is.
        band: The lowest and the highest acquired kx, in cycles per plane.
        readouts: Lines of the same volume that still have their oversampled margins, if it has any.
        profile: (x,): a known factor on the noise power in each plane, which is divided out.

    Returns:
        The noise, without a profile. None if too few planes are surely empty.
    """
    planes = _Planes.of(lines, sampling, band, readouts)
    if planes is None:
        return None
    if profile is not None:
        x = centred(len(planes.excess))
        planes = planes.without_filter(np.interp(x, centred(lines.planes), profile))
    for empty in _choices_of_planes(planes.excess, planes.in_image, planes.frequency):
        noise = planes.noise_in(empty)
        if noise is not None:
            return noise
    return None


def margin_noise(
    lines: Lines, sampling: Sampling, band: tuple[float, float], readouts: OversampledLines
) -> Noise | None:
    """Estimate the noise from all the empty planes, including those where the filter rolls off.

    The arguments are those of `background_noise`.

    Returns:
        The noise in the filter's passband. It has a profile if the filter falls within the image,
        as it does in ramp-sampled EPI. None if no filter explains the empty planes.
    """
    planes = _Planes.of(lines, sampling, band, readouts)
    if planes is None or planes.in_image.all():
        return None
    empty = planes.excess < _MOST_CENTRAL_EXCESS[0]
    if empty.sum() < _LEAST_EMPTY_PLANES:
        return None
    samples = planes.outer_lines[empty]
    power, _ = white_power(samples, outer_product_sum(samples) / samples[..., 0].size)
    for gain in possible_filters(planes.frequency, empty, power.mean(axis=1)):
        profile = gain[planes.in_image]
        if profile.min() < LEAST_GAIN:
            continue
        level_planes = planes.without_filter(np.maximum(gain, LEAST_GAIN))
        noise = level_planes.noise_in(empty & (gain >= LEAST_GAIN))
        if noise is not None:
            return replace(noise, profile=None if profile.min() > _FLAT_GAIN else profile)
    return None
