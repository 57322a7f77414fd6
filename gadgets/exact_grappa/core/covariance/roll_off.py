"""Read the fall of the receiver's filter from the imaging data, where there is no prescan.

A real scan without readout oversampling has the edges of the filter inside the image, so its noise
is weaker at both ends of x. `estimate.py` divides that out before it estimates the covariance, and
the noise map then follows it.

The object lies on top of the noise, but its signal gathers in the central lines and in the strong
principal components of the coils. So the noise is read from the weak components of the outer lines.
"""

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, centred, outer_product_sum
from exact_grappa.core.covariance.line_samples import (
    LEAST_OUTWARD_LINES,
    line_variances,
    outward_sample,
)
from exact_grappa.core.covariance.profile import smooth_spectrum
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_ROUNDING = 1e-11
"""A component with less than this share of the strongest one's power holds only the rounding of
complex64. It comes from a dead or duplicated channel."""
_MOST_INWARD_RISE = 1.2
"""How much more power the weak components may have in the inner lines than in the outermost. Noise
is the same in all lines, so a larger rise shows that they still hold signal."""
_DEEPEST_FALL = 0.05
"""The least power that a filter is believed to leave. Real ones leave a tenth or more, so a deeper
fall is the end of the object."""
_MILDEST_FALL = 0.7
"""The power must fall below this at both ends of x. A milder fall could be the object's signal."""
_MOST_ASYMMETRY = 2
"""The largest ratio of power between the two ends. A filter is nearly symmetric."""


def _weak_components(central_lines: Complexes) -> Complexes | None:
    """Return the (coil, component) matrix onto the weaker half of the principal components."""
    covariance = outer_product_sum(central_lines)
    if not covariance.any():
        return None
    values, vectors = np.linalg.eigh(covariance)
    live = vectors[:, values > _ROUNDING * values[-1]]
    return live[:, : max(1, live.shape[1] // 2)].conj()


def _looks_like_a_filter(profile: Reals) -> bool:
    ends = profile[[0, -1]]
    falls_at_both_ends = ends.max() < min(_MILDEST_FALL, _MOST_ASYMMETRY * ends.min())
    return bool(profile.min() > _DEEPEST_FALL and falls_at_both_ends)


def roll_off(lines: Lines, sampling: Sampling) -> Reals | None:
    """Return the receiver's filter, if the noise in a volume clearly falls at both ends of x.

    Returns:
        (x,): the factor on the noise power, which is 1 in the middle half of x and at most 1
        outside it. None if no such fall is seen, or if signal hides the noise.
    """
    samples = outward_sample(lines, line_variances(lines, sampling))
    if samples.shape[1] < LEAST_OUTWARD_LINES:
        return None
    central, *further_quarters = np.array_split(samples, 4, axis=1)
    weak = _weak_components(central)
    if weak is None:
        return None
    inner, outer, outermost = ((abs(part @ weak) ** 2).mean(axis=2) for part in further_quarters)
    frequency = centred(lines.planes) / lines.planes
    middle = abs(frequency) <= 0.25
    if not 0 < inner[middle].mean() < _MOST_INWARD_RISE * outermost[middle].mean():
        return None

    power = np.hstack([outer, outermost])  # (x, line)
    smooth = smooth_spectrum(frequency, power.mean(axis=1), power.shape[1] * weak.shape[1])
    if smooth is None:
        return None
    log_power = np.interp(frequency, *smooth)
    fall = np.minimum(0, log_power - np.median(log_power[middle]))
    profile = np.exp(np.where(middle, 0, fall))
    return profile if _looks_like_a_filter(profile) else None
