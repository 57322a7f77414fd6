"""The line weights of homodyne partial Fourier (Noll, Nishimura and Macovski, IEEE TMI 10:154).

With `partial_fourier=homodyne`, two images are made from the lines after GRAPPA has filled them.
One is from the symmetric centre of k-space, and gives the phase. The other is from all lines under
a ramp. The result is the real part of the second image, once that phase is removed.

The real part of an image holds the mean of each line and its mirror image, the line at -k. So the
ramp's weights of the two must add up to 2, whichever of them the scan covers.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals, centred, safe_divide
from exact_grappa.core.kspace.filters import tukey
from exact_grappa.core.kspace.grid import Axis, Grid

_LEAST_UNPAIRED = 1 / 20
"""The share of an axis whose lines must lack their mirror images for it to count as partial
Fourier. A lattice that stops a few lines short of an edge stays below this."""
_TAPERED = 0.25
"""The outer share of the symmetric centre across which the ramp goes from 1 to 0 or to 2. A ramp
across the whole centre turns every slope of the phase into shading, and had up to 2.5 times the
error on real scans."""


class Homodyne(NamedTuple):
    """The two weights of each line. Both are (z, y), or (line,) along a single axis.

    Attributes:
        ramp: For the image: 1 in the symmetric centre, 2 on the long side, 0 on the short side.
        centre: For the image that gives the phase: a Hann window over the symmetric centre.
    """

    ramp: Reals
    centre: Reals


def _mirror(axis: Axis) -> Ints:
    """Return the index of each line's mirror image. The first line of an even matrix is its own."""
    period = min(axis.lines, axis.padded)
    mirrored_k = (period // 2 - centred(axis.lines)) % period - period // 2
    return mirrored_k + axis.lines // 2


def _axis_weights(covered: Bools, axis: Axis, name: str) -> Homodyne | None:
    """Return the weights along one axis, or None unless the `covered` lines favour one side."""
    k = centred(axis.lines)
    unpaired = covered & ~covered[_mirror(axis)]
    excess = np.sign(k[unpaired]).sum()  # Positive if the long side is that of positive k.
    if abs(excess) < _LEAST_UNPAIRED * min(axis.lines, axis.padded):
        return None
    half_width = min(-k[covered].min(), k[covered].max()) + 1
    if half_width < 2:
        raise ExactGrappaError(
            f"homodyne needs lines on both sides of the centre along {name}, to find the phase; "
            "use partial_fourier=zero"
        )
    across_centre = k / (2 * half_width)  # From -0.5 to 0.5 over the symmetric centre.
    ramp = 1 + np.sign(excess * k) * (1 - tukey(across_centre, _TAPERED))
    return Homodyne(ramp, tukey(across_centre, 1))


def _unweighted(lines: int) -> Homodyne:
    return Homodyne(np.ones(lines), np.ones(lines))


def homodyne_weights(support: Bools, grid: Grid) -> Homodyne | None:
    """Return the homodyne weights of a scan, or None if neither phase axis is partial Fourier.

    Args:
        support: (z, y): the lines that the scan covers, acquired or filled. Others get weight 0.
        grid: The image's grid, which says how many lines the image keeps.
    """
    along_z = _axis_weights(np.asarray(support.any(axis=1)), grid.z, "z")
    along_y = _axis_weights(np.asarray(support.any(axis=0)), grid.y, "y")
    if along_z is None and along_y is None:
        return None
    if along_z is None:
        along_z = _unweighted(support.shape[0])
    if along_y is None:
        along_y = _unweighted(support.shape[1])

    mirror = np.ix_(_mirror(grid.z), _mirror(grid.y))
    ramp = np.outer(along_z.ramp, along_y.ramp) * support
    # With two partial axes or a shutter, a line and its mirror image do not yet add up to 2.
    ramp = safe_divide(2 * ramp, ramp + ramp[mirror])
    centre = np.outer(along_z.centre, along_y.centre) * (support & support[mirror])
    return Homodyne(ramp, centre)
