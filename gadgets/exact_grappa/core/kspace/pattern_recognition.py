"""Recognize the sampling pattern of a mask, and name it, as "3x1" or "1x4, CAIPIRINHA shift 2".

The name is for people: it appears in warnings, in `inspect` and in reports. The reconstruction does
not depend on it, since the GRAPPA weights follow the mask itself, whatever its pattern.

A name gives the step along y first. A mask that is no lattice is "irregular", and a mask without
missing lines is "fully sampled".
"""

from math import gcd
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.sampling import Sampling, find_centre

_LEAST_ACQUIRED_SHARE = 0.98
"""The share of a lattice's lines that a mask must hold to be named after the lattice. It leaves
room for a few lost lines, but not for a random choice among the lattice's lines."""
_IRREGULAR = "irregular"


class FoundPattern(NamedTuple):
    """The pattern of a mask, apart from its calibration region.

    Attributes:
        name: What to call the pattern.
        acceleration: The nominal R, which does not count the calibration lines.
    """

    name: str
    acceleration: float


def _coarsest_lattice(mask: Bools) -> tuple[int, int, int]:
    """Return the y step, z step and CAIPIRINHA shift of the coarsest lattice that holds a mask.

    In (z, y), the lattice is spanned by the vectors (shift, step_y) and (step_z, 0).
    """
    positions = np.argwhere(mask)
    step_y = step_z = shift = 0
    for z, y in (positions - positions[0]).tolist():
        # Euclid's algorithm on the y parts of two vectors leaves one that points along z.
        while y != 0:
            quotient = step_y // y
            remainder = shift - quotient * z, step_y - quotient * y
            shift, step_y = z, y
            z, y = remainder
        step_z = gcd(step_z, z)
    if step_y < 0:
        shift, step_y = -shift, -step_y
    # A step is still 0 if the mask has no extent along its axis.
    step_y, step_z = max(step_y, 1), max(step_z, 1)
    return step_y, step_z, shift % step_z


def _pattern_outside(sampling: Sampling, calibration: Bools) -> FoundPattern:
    """Find the pattern of the acquired lines outside a (z, y) calibration region."""
    if not sampling.missing.any():
        return FoundPattern("fully sampled", 1)
    outer = sampling.mask & ~calibration
    if not outer.any():
        return FoundPattern(_IRREGULAR, sampling.acceleration)

    step_y, step_z, shift = _coarsest_lattice(outer)
    first_line = np.argwhere(outer)[0]
    z, y = np.indices(outer.shape) - first_line[:, None, None]
    on_lattice = sampling.support & (y % step_y == 0) & ((z - y // step_y * shift) % step_z == 0)
    if step_y * step_z == 1 or sampling.mask[on_lattice].mean() < _LEAST_ACQUIRED_SHARE:
        return FoundPattern(_IRREGULAR, (sampling.support & ~calibration).sum() / outer.sum())
    name = f"{step_y}x{step_z}"
    if shift != 0:
        name += f", CAIPIRINHA shift {shift}"
    return FoundPattern(name, step_y * step_z)


def pattern_name(sampling: Sampling, calibration: Bools) -> str:
    """Name the pattern of a volume.

    Args:
        sampling: The volume's sampling.
        calibration: (z, y): the lines that are flagged as ACS. They do not count towards the
            pattern, and neither does a fully sampled centre.
    """
    centre = find_centre(sampling.mask, sampling.support)
    return _pattern_outside(sampling, calibration | centre).name


def _box_around(region: Bools) -> Bools:
    """Mark the bounding box of a (z, y) region, and one more line all round."""
    z, y = np.nonzero(region)
    box = np.zeros_like(region)
    box[max(0, z.min() - 1) : z.max() + 2, max(0, y.min() - 1) : y.max() + 2] = True
    return box


def pattern_of_mask(sampling: Sampling) -> FoundPattern:
    """Find the name and the nominal acceleration of a pattern, where no flags mark the ACS."""
    centre = find_centre(sampling.mask, sampling.support)
    outside_centre = _pattern_outside(sampling, centre)
    if outside_centre.name != _IRREGULAR or not centre.any():
        return outside_centre
    # The tips of an elliptical ACS are too narrow to count as the centre, and spoil the lattice.
    outside_box = _pattern_outside(sampling, _box_around(centre))
    return outside_centre if outside_box.name == _IRREGULAR else outside_box
