"""Smooth a measured noise spectrum, to find the shape of the receiver's filter.

Frequency along the readout is position along x, so the noise map follows this spectrum. Any scatter
left in it would show as stripes in the map. The spectrum is therefore taken as flat unless it
significantly is not, and is otherwise smoothed as far as its scatter demands. Both a prescan
(`prescan.py`) and imaging data (`roll_off.py`) are treated this way.

The smoother is Whittaker's, on the logarithm of the power. It minimizes

    |smooth - measured|^2 + stiffness |third differences of smooth|^2

and the stiffness is chosen by Mallows' Cp. In the eigenvectors of the penalty, here called *modes*,
the smoother only shrinks each amplitude, by 1 / (1 + stiffness * eigenvalue).
"""

import math

import numpy as np
import scipy.special

from exact_grappa.core.arrays import Reals

_FALSE_ALARM = 1e-5
"""The chance with which each test takes a flat spectrum for a filter. It is this small because up
to 126 tests are made, and a white prescan should give its plain covariance."""
_LEAST_IN_GROUP = 32
"""Adjacent bins are averaged until each group has this many independent values. The logarithm of
their mean is then close to normal."""
_FEWEST_GROUPS = 4
"""A third difference needs four points."""
_MOST_GROUPS = 128
"""Bounds the size of the eigenproblem. A filter is smooth, so finer detail would add nothing."""
_FLOOR = 1e-6
"""The least power, relative to the peak. It keeps the logarithm of an empty bin finite."""
_STIFFNESSES = np.concatenate([[0], np.logspace(-2, 12, 43)])
"""The stiffnesses to try, three to a decade: from no smoothing to leaving only a parabola."""
_COST_OF_FREEDOM = 3
"""The variances that each degree of freedom costs. Cp has 2, which lets a chance ripple through too
often."""


def _modes(count: int) -> tuple[Reals, Reals]:
    """Return the roughness of each mode, ascending, and the (point, mode) modes themselves."""
    differences = np.diff(np.eye(count), 3, axis=0)
    roughness, modes = np.linalg.eigh(differences.T @ differences)
    roughness[:3] = 0  # These span the parabolas, whose third differences are exactly 0.
    return roughness, modes


def _may_be_flat(amplitudes: Reals, variance: float) -> bool:
    """Test the k smoothest modes together by chi-square, for each k from 3 on."""
    degrees_of_freedom = np.arange(2, len(amplitudes))  # k - 1, since the mean has been removed.
    chi_square = np.cumsum(amplitudes**2)[2:] / variance
    return bool(scipy.special.chdtrc(degrees_of_freedom, chi_square).min() > _FALSE_ALARM)


def smooth_spectrum(frequencies: Reals, power: Reals, values: int) -> tuple[Reals, Reals] | None:
    """Smooth a noise spectrum, unless it may be flat.

    Args:
        frequencies: (bin,), ascending and evenly spaced, in any unit.
        power: (bin,): the measured power.
        values: The number of independent complex samples whose mean power each bin holds.

    Returns:
        Coarser frequencies, and the natural logarithm of the smoothed power there, up to a
        constant. None if the spectrum may be flat, or is too short to tell.
    """
    width = max(math.ceil(_LEAST_IN_GROUP / values), math.ceil(len(power) / _MOST_GROUPS))
    count = len(power) // width
    if count < _FEWEST_GROUPS:
        return None
    edges = np.linspace(0, len(power), count + 1).round().astype(int)
    group_frequencies = np.add.reduceat(frequencies, edges[:-1]) / np.diff(edges)
    group_power = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
    log_power = np.log(np.maximum(group_power / group_power.max(), _FLOOR))
    variance = scipy.special.polygamma(1, values * width)  # Of the logarithm of a gamma variable.

    roughness, modes = _modes(count)
    amplitudes = (log_power - log_power.mean()) @ modes
    if _may_be_flat(amplitudes, variance):
        return None
    shrinkage = 1 / (1 + np.outer(_STIFFNESSES, roughness))
    risk = ((1 - shrinkage) * amplitudes) ** 2 + _COST_OF_FREEDOM * variance * shrinkage
    best = risk.sum(axis=1).argmin()
    return group_frequencies, modes @ (shrinkage[best] * amplitudes)
