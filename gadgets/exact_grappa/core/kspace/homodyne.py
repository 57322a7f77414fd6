"""The weights of homodyne partial Fourier (Noll, Nishimura and Macovski, IEEE TMI 10:154).

An image's real part holds the mean of each line and its mirror image. So the weights of the two
must add up to 2, whichever of them the scan covers.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals, centred, ratio
from exact_grappa.core.kspace.filters import tukey
from exact_grappa.core.kspace.grid import Axis, Grid

_LEAST_UNPAIRED = 1 / 20
"""Of an axis. A lattice that stops short of an edge is no partial Fourier."""
_TAPERED = 0.25
"""Of the symmetric centre. A ramp across all of it would turn a phase's slope into shading."""


class Homodyne(NamedTuple):
    """Two weights for each line, (z, y)."""

    ramp: Reals
    """For the image."""
    centre: Reals
    """For its phase."""


def _mirror(axis: Axis) -> Ints:
    """Return each line's mirror image. The first line of an even matrix is its own."""
    period = min(axis.lines, axis.padded)
    return (period // 2 - centred(axis.lines)) % period - period // 2 + axis.lines // 2


def _along(covered: Bools, axis: Axis, name: str) -> Homodyne | None:
    """Return the (line,) weights of one axis, if the `covered` lines lie mostly on one side."""
    k = centred(axis.lines)
    excess = np.sign(k[covered & ~covered[_mirror(axis)]]).sum()
    if abs(excess) < _LEAST_UNPAIRED * min(axis.lines, axis.padded):
        return None
    if (half := min(-k[covered].min(), k[covered].max()) + 1) < 2:
        raise ExactGrappaError(
            f"homodyne needs lines on both sides of the centre along {name}, to find the phase; "
            "use partial_fourier=zero"
        )
    ramp = 1 + np.sign(excess * k) * (1 - tukey(k / (2 * half), _TAPERED))
    return Homodyne(ramp, tukey(k / (2 * half), 1))


def homodyne_weights(support: Bools, grid: Grid) -> Homodyne | None:
    """Return the weights for a (z, y) support, or None if it is partial along neither axis."""
    z = _along(np.asarray(support.any(axis=1)), grid.z, "z")
    y = _along(np.asarray(support.any(axis=0)), grid.y, "y")
    if not (z or y):
        return None
    ones = [np.ones(size) for size in support.shape]
    ramp, centre = map(np.outer, z or [ones[0]] * 2, y or [ones[1]] * 2)
    mirror = np.ix_(_mirror(grid.z), _mirror(grid.y))
    ramp *= support
    return Homodyne(ratio(2 * ramp, ramp + ramp[mirror]), centre * (support & support[mirror]))
