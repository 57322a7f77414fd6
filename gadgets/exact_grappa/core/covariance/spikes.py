"""Find what is not Gaussian noise among noise samples: spikes, loud lines and a DC offset.

A single spike can outweigh all the other samples of a prescan, and would spoil the covariance and
with it every map. So `prescan.py` leaves spikes out, and `background.py` leaves out loud lines and
planes. Each test is set so that clean noise almost never fails it.

Most tests use a sample's *white power*: n^H G^-1 n over the number of channels, with G the
covariance. It has the mean 1 for noise of that covariance, however the coils are correlated.
"""

import math

import numpy as np
import scipy.special

from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Reals,
    outer_product_sum,
    real_dot,
    safe_divide,
)
from exact_grappa.core.coils.prewhitening import Prewhitening

_FALSE_ALARM = 1e-6
"""The chance with which each test for spikes finds one in a whole prescan of clean noise."""
_FALSE_OFFSET = 10 * _FALSE_ALARM
"""The same for an offset. A false one does less harm: it costs one sample, and gives no warning."""
_RINGING = 2
"""The receiver's filter spreads a spike over this many samples on each side."""
_MOST_ROUNDS = 6
"""Large spikes inflate the covariance and hide smaller ones, so the search is repeated without
them. This bounds its time."""
_LOUD = 6
"""The robust standard deviations above the median from which a line is loud. Normal values exceed
that once in 10^9."""
_DEVIATION_PER_MAD = 1.4826
"""The standard deviation of normal values over their median absolute deviation."""
_MOST_FOR_MEDIAN = 4096
"""The samples from which a coil's median is taken. They give it to about 1 %, and more are slow."""


def white_power(samples: Complexes, covariance: Complexes) -> tuple[Reals, int]:
    """Measure the power of samples against a covariance, so that noise of that covariance has 1.

    Args:
        samples: (..., coil).
        covariance: (coil, coil). It may be singular, as with a dead or duplicated channel.

    Returns:
        The (...) power of each prewhitened sample, averaged over the independent channels, and the
        number of those channels.
    """
    prewhitening = Prewhitening.of(covariance)
    to_unit_noise = prewhitening.forward / np.sqrt(covariance.diagonal().real.mean())
    white = samples.reshape(-1, samples.shape[-1]) @ to_unit_noise.T.astype(samples.dtype)
    power = real_dot(white, white).reshape(samples.shape[:-1]).astype(float)
    return power / prewhitening.channels, prewhitening.channels


def _power_limit(count: int, channels: int, chance: float) -> float:
    """Return the white power that a Gaussian sample exceeds with a given chance.

    The sample is one of the `count` from which the covariance was estimated. Its white power is
    then count / channels times a Beta(channels, count - channels) variable.
    """
    if count <= 2 * channels:
        return np.inf
    quantile = float(1 - scipy.special.betaincinv(count - channels, channels, chance))
    return quantile * count / channels


def _strong_in_one_coil(samples: Complexes, harmless_power: float) -> Bools:
    """Mark the (sample, coil) samples that are too strong for the median of any one coil.

    Many spikes together can hide in a covariance that they inflate, but not from a median. The
    power of Gaussian noise exceeds t times its median with the chance 2^-t, and its median is
    ln 2 times its mean.
    """
    magnitude = abs(samples)
    for_median = magnitude[:: math.ceil(len(magnitude) / _MOST_FOR_MEDIAN)]
    margin_for_median_error = 1.2 + 8 / np.sqrt(len(for_median))
    limit = np.log2(magnitude.size / _FALSE_ALARM) * margin_for_median_error
    limit += harmless_power / np.log(2)
    return (safe_divide(magnitude, np.median(for_median, axis=0)) > np.sqrt(limit)).any(axis=1)


def loud_lines(power: Reals, values: float) -> Bools:
    """Mark the lines, or planes, whose power is far above that of the others.

    Args:
        power: (line,): the mean power of each.
        values: The number of independent complex samples in each mean. It sets the least scatter
            to expect, in case a few lines agree by chance.
    """
    root = np.cbrt(power)  # The cube root of a mean power is nearly normal (Wilson and Hilferty).
    median = np.median(root)
    seen_deviation = _DEVIATION_PER_MAD * np.median(abs(root - median))
    expected_deviation = median / 3 / np.sqrt(values)
    return root > median + _LOUD * max(seen_deviation, expected_deviation)


def _add_ringing(spikes: Bools) -> None:
    """Widen each mark of (line, sample) along the readout, in place."""
    for _ in range(_RINGING):
        spikes[:, 1:] |= spikes[:, :-1]
        spikes[:, :-1] |= spikes[:, 1:]


def _bursts(power: Reals, remaining: Bools, channels: int) -> Bools:
    """Mark the lines whose `remaining` samples are loud on average, from a (line, sample) power."""
    is_burst = np.zeros(len(power), bool)
    rows = np.flatnonzero(remaining.any(axis=1))
    if len(rows) > 0:
        mean_power = (power * remaining)[rows].sum(axis=1) / remaining[rows].sum(axis=1)
        # Only half the samples are counted as independent, since the filter correlates them.
        is_burst[rows] = loud_lines(mean_power, channels * power.shape[1] / 2)
    return is_burst


def clean_samples(lines: Complexes) -> Bools:
    """Find the samples of a prescan that no spike and no burst has touched.

    A spike is a single sample that is too strong for Gaussian noise. A burst is a whole line that
    is too loud. At least one sample always stays.

    Args:
        lines: (line, sample, coil): the noise as it was sampled, before any FFT.

    Returns:
        (line, sample): the samples to keep.
    """
    line_count, length, coils = lines.shape
    clean = np.ones((line_count, length), bool)
    # Among many lines, half of one channel's energy in a line weighs too little to be cut out.
    harmless_power = length / 2 if line_count > coils else 0
    for round_number in range(_MOST_ROUNDS):
        samples = lines[clean]
        samples -= samples.mean(axis=0, dtype=complex).astype(samples.dtype)
        if not samples.any():
            break
        count = len(samples)
        power, channels = white_power(samples, outer_product_sum(samples) / count)
        limit = _power_limit(count, channels, _FALSE_ALARM / count) + harmless_power / channels
        faulty = np.zeros_like(clean)
        faulty[clean] = (power > limit) | _strong_in_one_coil(samples, harmless_power)
        _add_ringing(faulty)

        # Bursts are sought once the spikes are gone. But a burst near the limit yields a few spikes
        # in every round, so the later rounds do not wait for that.
        if not faulty.any() or round_number >= _MOST_ROUNDS // 2:
            power_by_line = np.zeros(clean.shape)
            power_by_line[clean] = power
            faulty[_bursts(power_by_line, clean & ~faulty, channels)] = True

        remaining = clean & ~faulty
        if not faulty.any() or not remaining.any():
            break
        clean = remaining
    return clean


def has_offset(mean: Complexes, mean_count: int, covariance: Complexes, count: int) -> bool:
    """Say whether noise has a DC offset, by Hotelling's test of the coils' means.

    Args:
        mean: (coil,): the mean of the samples.
        mean_count: The number of samples in that mean.
        covariance: (coil, coil): the covariance of the noise, with the mean left in.
        count: The number of independent samples in that covariance.
    """
    power, channels = white_power(mean, covariance)
    return bool(mean_count * power > _power_limit(count, channels, _FALSE_OFFSET))
