"""Fit a smooth curve along x to the phase difference between two EPI navigators.

Ghost correction (`ghost.py`) multiplies the signal by such a phase, so any noise in the phase
becomes noise in the image. The curve therefore has few parameters: it is a low polynomial across
the object, and goes on as a straight line outside it.
"""

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Reals, centred

_DEGREE = 4
"""The degree of the polynomial. A gradient delay gives a straight line, and eddy currents bend it.
A higher degree would follow more of the bends, and more of the noise."""
_OBJECT_REACH = 2.5
"""Where the object is taken to end, in standard deviations of the signal's distribution along x.
A uniform disc ends at 2. Beyond the object, the higher powers would run away unchecked."""
_SLOPES_PER_PLANE = 8
"""How finely the slope is searched. With 8, the best slope is off by at most pi / 16 at the ends
of x, so the phase that remains for the polynomial does not wrap."""
_LEAST_SINGULAR_VALUE = 1e-2
"""Relative to the largest. It drops the combinations of powers that a narrow object leaves open."""


def wrapped(angle: float) -> float:
    """Return the same angle between -pi and pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _straight_phase(products: Complexes) -> Reals:
    """Fit a line to the phase by the peak of the spectrum, which works however often it wraps."""
    length = _SLOPES_PER_PLANE * len(products)
    peak = int(abs(scipy.fft.fft(products, length)).argmax())
    through_zero = wrapped(2 * np.pi * peak / length) * centred(len(products))
    return through_zero + np.angle((products * np.exp(-1j * through_zero)).sum())


def _polynomial_basis(weights: Reals) -> Reals:
    """Return (x, power): the powers of x, measured across the object that (x,) `weights` show."""
    x = centred(len(weights))
    shares = weights / weights.sum()
    offsets = x - shares @ x
    across_object = offsets / max(1, (shares @ offsets**2) ** 0.5)
    within_reach = across_object.clip(-_OBJECT_REACH, _OBJECT_REACH)
    basis = np.vander(within_reach, _DEGREE + 1, increasing=True)
    basis[:, 1] = across_object  # Only the linear term goes on beyond the object.
    return basis


def smooth_phase(products: Complexes) -> tuple[Reals, float]:
    """Fit the phase of complex values along x, by least squares weighted with their size.

    Args:
        products: (x,): one echo times the conjugate of another, summed over the coils.

    Returns:
        The fitted phase in radians, (x,) and not wrapped, and |sum(products exp(-i phase))|. The
        second reaches sum(|products|) if the fit is perfect.
    """
    weights = abs(products)
    if not weights.any():
        return np.zeros(len(products)), 0
    line = _straight_phase(products)
    residual = np.angle(products * np.exp(-1j * line))
    basis, root_weights = _polynomial_basis(weights), np.sqrt(weights)
    coefficients, *_ = np.linalg.lstsq(
        basis * root_weights[:, None], residual * root_weights, rcond=_LEAST_SINGULAR_VALUE
    )
    phase = line + basis @ coefficients
    return phase, float(abs((products * np.exp(-1j * phase)).sum()))
