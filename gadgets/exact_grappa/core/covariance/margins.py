"""Model the receiver's filter in the margins of an oversampled readout.

If the object fills the image along x, only the *margins* outside the image hold pure noise, and the
filter lowers it there. All coils share the filter, so the margins still show how the coils are
correlated. They show the level too, once the filter is known and divided out (`background.py`).

A filter is given as its *gain*: the factor on the noise power, which is 1 in the passband.
Frequencies are in cycles per sample, without a sign, so the readout's band ends at 0.5.
"""

import numpy as np

from exact_grappa.core.arrays import Bools, Reals

LEAST_GAIN = 0.2
"""Planes with a lower gain are not used. What the object leaks into them would be amplified too
much, and a small error in the filter's shape would be a large share of their noise."""

_SIEMENS_FREQUENCIES = np.linspace(0.2625, 0.4875, 10)
_SIEMENS_GAIN = np.array([1, 0.98, 0.915, 0.81, 0.68, 0.535, 0.39, 0.265, 0.177, 0.128])
"""The filter of Siemens' receivers, from the differences of repeated scans on two scanners of
different generations, which agree to about 0.02. Its mean is the 0.793 of their headers."""

_PASSBAND_EDGES = np.arange(0.25, 0.48, 0.01)
"""The frequencies at which another filter may begin to fall. Oversampling is there to keep the
central half of the band flat, so none is taken to fall sooner."""
_FURTHEST_START, _LEAST_START_GAIN = 0.35, 0.8
"""The innermost empty plane must lie within this frequency, and have this gain, for a fitted filter
to be used. Further out, the level of the passband would be a guess."""
_LEAST_FITTED_FREQUENCIES = 6
"""The fit has up to five unknowns, and needs more frequencies than that."""
_CHANCE_IMPROVEMENT, _SHAPE_TOLERANCE = 10, 0.03
"""A fitted filter comes before Siemens' only if it lowers the sum of squared residuals by more than
this many variances, which chance seldom does, and the shapes differ by more than this share."""


def _fitted_gain(frequency: Reals, power: Reals, wanted: Reals) -> Reals | None:
    """Fit a gain that is 1 up to an edge, and whose logarithm is a cubic in u, the rest past it."""
    # The deepest part of the fall says nothing about the passband, and would spoil the fit.
    passband_power = np.median(power[np.argsort(frequency)[:6]])
    is_deep = power < LEAST_GAIN / 2 * passband_power
    is_fitted = frequency < frequency[is_deep].min(initial=np.inf)
    frequency, log_power = frequency[is_fitted], np.log(power[is_fitted])
    if len(np.unique(frequency)) < _LEAST_FITTED_FREQUENCIES or frequency.min() > _FURTHEST_START:
        return None

    # A corner at the edge, the term in u, can be fitted only if the planes reach the passband.
    powers = np.array([0, 1, 2, 3] if frequency.min() < _PASSBAND_EDGES[2] else [0, 2, 3])

    def terms(frequencies: Reals, edge: float) -> Reals:
        return np.maximum(frequencies - edge, 0)[:, None] ** powers

    def fit(edge: float) -> tuple[float, Reals]:
        design = terms(frequency, edge)
        coefficients = np.linalg.lstsq(design, log_power, rcond=None)[0]
        return float(np.linalg.norm(design @ coefficients - log_power)), coefficients

    edge = min(_PASSBAND_EDGES, key=lambda edge: fit(edge)[0])
    _, coefficients = fit(edge)
    log_gain = terms(wanted, edge)[:, 1:] @ coefficients[1:]
    gain = np.where(wanted <= frequency.max(), np.exp(np.minimum(log_gain, 0)), 0)
    return gain if gain[wanted <= frequency.min()].min() >= _LEAST_START_GAIN else None


def _fits_clearly_better(fitted: Reals, siemens: Reals, power: Reals) -> bool:
    """Compare how well two gains explain the noise power of some planes. All are (plane,)."""
    used = np.minimum(fitted, siemens) >= LEAST_GAIN
    if used.sum() < _LEAST_FITTED_FREQUENCIES:
        return True
    scatter, siemens_scatter = (
        np.log(power[used] / gain[used]).var() for gain in (fitted, siemens)
    )
    chance = _CHANCE_IMPROVEMENT * scatter / used.sum()
    return bool(siemens_scatter - scatter > max(chance, _SHAPE_TOLERANCE**2))


def possible_filters(frequency: Reals, empty: Bools, power: Reals) -> list[Reals]:
    """Return the filters that may have shaped some noise. The caller tests whether one has.

    Siemens' is preferred, whatever the vendor. A known shape gives the level of the passband more
    precisely than a fitted one, and from planes that lie further out.

    Args:
        frequency: (x,): the frequency of each plane of the whole readout.
        empty: (x,): the planes that hold only noise.
        power: The noise power of each empty plane, in any unit.

    Returns:
        The (x,) gain of each filter, the likeliest first. It is 0 where it is not known.
    """
    siemens = np.interp(frequency, _SIEMENS_FREQUENCIES, _SIEMENS_GAIN)
    fitted = _fitted_gain(frequency[empty], power, frequency)
    if fitted is None:
        return [siemens]
    if _fits_clearly_better(fitted[empty], siemens[empty], power):
        return [fitted]
    return [siemens, fitted]
