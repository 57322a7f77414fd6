"""Fit a smooth curve along x to the phase difference between two EPI navigators.

Ghost correction (`ghost.py`) multiplies the signal by such a phase, so any noise in the phase
becomes noise in the image. The curve therefore has few parameters: it is a low polynomial across
the object, and goes on as a straight line outside it.
"""

import numpy as np
import scipy.fft
from numpy.polynomial.polynomial import polyvander

from exact_grappa.core.arrays import Complexes, Reals, centred, safe_divide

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
    planes = products.shape[-1]
    length = _SLOPES_PER_PLANE * planes
    peaks = abs(scipy.fft.fft(products, length)).argmax(axis=-1, keepdims=True)
    through_zero = 2 * np.pi * scipy.fft.fftfreq(length)[peaks] * centred(planes)
    total = (products * np.exp(-1j * through_zero)).sum(axis=-1, keepdims=True)
    return through_zero + np.angle(total)


def _polynomial_basis(shares: Reals) -> Reals:
    """Return (..., x, power): the powers of x, measured across the object.

    `shares` is (..., x): the part of the object's signal that lies in each plane.
    """
    x = centred(shares.shape[-1])
    offsets = x - (shares * x).sum(axis=-1, keepdims=True)
    width = np.sqrt((shares * offsets**2).sum(axis=-1, keepdims=True))
    across_object = offsets / np.maximum(1, width)
    basis = polyvander(across_object.clip(-_OBJECT_REACH, _OBJECT_REACH), _DEGREE)
    basis[..., 1] = across_object  # Only the linear term goes on beyond the object.
    return np.ascontiguousarray(basis)


def smooth_phases(products: Complexes) -> tuple[Reals, Reals]:
    """Fit the phase of complex values along x, by least squares weighted with their size.

    Args:
        products: (..., x): one echo times the conjugate of another, summed over the coils. Each
            row is fitted on its own.

    Returns:
        The fitted phase in radians, (..., x) and not wrapped, and |sum(products exp(-i phase))| of
        each row. The second reaches sum(|products|) if the fit is perfect. Both are 0 for zeros.
    """
    weights = abs(products)
    shares = safe_divide(weights, weights.sum(axis=-1, keepdims=True))
    line = _straight_phase(products)
    residual = np.angle(products * np.exp(-1j * line))
    basis, root_shares = _polynomial_basis(shares), np.sqrt(shares)[..., None]
    solver = np.linalg.pinv(basis * root_shares, _LEAST_SINGULAR_VALUE)
    phase = line + (basis @ (solver @ (residual[..., None] * root_shares)))[..., 0]
    return phase, abs((products * np.exp(-1j * phase)).sum(axis=-1))
