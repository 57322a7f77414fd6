"""The phase that CAIPI blips give to all the slices of a group alike.

The blips step kz up from line to line, and rewind it after D lines, where D is the denominator of
the shift f. So kz follows a *sawtooth*. A slice's phase is kz times its distance from the blips'
*origin*, which a sequence may put at the group's first slice, at its middle or at the isocentre.
If the first slice lies u slice gaps above the origin, slice j has on the n-th acquired line

    exp(2 pi i f (j + u) ((n - start) mod D))

The part with j is the CAIPI shift, times a constant. The part with u is the *common phase*, which
repeats every D lines. Left in the lines, it rolls every slice along y if u is a whole number, and
makes ghosts if it is not. It is one phase for all coils, so removing it leaves the maps exact.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals

MOST_PERIOD = 8
"""The longest sawtooth that is looked for, in lines. The dozen lines that are compared could not
show that a longer one repeats."""
_ROUNDING = 0.005
"""A shift this close to a fraction, as 0.33 is to 1/3, has the period of that fraction."""
_SLOPES = 360
"""The values of f u that are tried in one cycle. The nearest is at most half a degree off."""


def _simple_fraction(shift: float) -> Fraction:
    """Return the shift as a fraction with a short period, or 0 if it is none."""
    fraction = Fraction(shift).limit_denominator(MOST_PERIOD)
    return fraction if abs(fraction - shift) < _ROUNDING else Fraction(0)


def period_of(shift: float) -> int:
    """Return the number of acquired lines after which the blips of a shift repeat."""
    return _simple_fraction(shift).denominator


@cache
def _common_phases(shift: Fraction) -> Reals:
    """Return every common phase that a shift allows, (candidate, n) in cycles. The first is 0."""
    period = shift.denominator
    line = np.arange(period)
    # For a shift such as 2/5, kz may also visit its levels two at a time.
    strides = sorted({1, abs(shift.numerator)})
    levels = [(stride * line + start) % period for stride in strides for start in range(period)]
    slopes = np.arange(_SLOPES if period > 1 else 1) / _SLOPES
    cycles = np.multiply.outer(slopes, levels).reshape(-1, period)
    return (cycles - cycles[:, :1]) % 1


def best_common_phase(residuals: Complexes, shift: float) -> tuple[Reals, Reals]:
    """Find the common phase whose removal leaves the least misfit.

    Args:
        residuals: (hypothesis, n, n), as `Match.residuals` gives them for the shift's period.
        shift: The CAIPI shift.

    Returns:
        The (hypothesis, n) phase in cycles, and the (hypothesis,) misfit once it is removed.
    """
    cycles = _common_phases(_simple_fraction(shift))
    removal = np.exp(-2j * np.pi * cycles)
    pairs = removal.conj()[:, :, None] * removal[:, None, :]
    misfits = (residuals.reshape(len(residuals), -1) @ pairs.reshape(len(pairs), -1).T).real
    return cycles[misfits.argmin(axis=1)], misfits.min(axis=1)
