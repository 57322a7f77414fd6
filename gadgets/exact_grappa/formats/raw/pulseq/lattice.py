"""Place lines along one phase-encoding axis: from their k to counters, a matrix and its limits."""

from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.formats.raw.pulseq.trajectory import not_cartesian
from exact_grappa.mrd.header import Limit

_ON_LATTICE = 0.15
"""How far a line may lie from its place, in steps. Real sequences come up to 0.12, and lines at
arbitrary places up to 0.5."""
_SAME_STEP = 0.02
"""A step within this share of 1 / FOV is that of the sequence's defined field of view."""
_SPARSEST = 32
"""Lines that fill less than one place in so many lie on no lattice: a fine one fits anything."""


class Lattice(NamedTuple):
    """Lines on one axis.

    Attributes:
        places: Each line's distance from the centre of k-space, in steps, (line,).
        step: The change of k from one place to the next, in cycles per metre. It is negative if
            labels count against the gradient.
    """

    places: Ints
    step: float


def fit_lattice(k: Reals, fov: float | None, axis: str) -> Lattice:
    """Find the lattice of some lines: that of the field of view, or else the coarsest that fits.

    Args:
        k: Their (line,) coordinates in cycles per metre, which are not all the same.
        fov: The field of view that the sequence defines, in metres. Only this can show that every
            second line is left out, where no two lines are neighbours.
        axis: The name of the axis, for the error.
    """
    values, value_of_line = np.unique(k, return_inverse=True)
    lattice = None if fov is None else _fitted(values, 1 / fov)
    if fov is not None and lattice and abs(lattice.step * fov - 1) > _SAME_STEP:
        lattice = None
    gaps = np.diff(values)
    # The largest gaps come first. The smallest may be the rounding of one line's repeats.
    for guess in np.geomspace(gaps.max(), gaps.max() / _SPARSEST, 40):
        if lattice is None:
            lattice = _fitted(values, gaps[abs(gaps - guess).argmin()])
    if lattice is None:
        raise not_cartesian(f"its lines are off the lattice: their steps along {axis} are uneven")
    return Lattice(lattice.places[value_of_line], lattice.step)


def _fitted(values: Reals, guess: float) -> Lattice | None:
    """Return the lattice with about this step on which ascending values lie, if there is one."""
    if np.ptp(values) > _SPARSEST * len(values) * guess:
        return None
    places = np.append(0, np.cumsum(np.round(np.diff(values) / guess)))
    if places[-1] == 0:
        return None
    step, start = np.polyfit(places, values, 1)
    if abs(start + step * places - values).max() > _ON_LATTICE * step:
        return None
    # Where k = 0 lies halfway between two lines, the later of them is the centre.
    return Lattice(places.astype(int) - int(np.ceil(-start / step - 0.25)), float(step))


def with_label(lattice: Lattice, label: Ints) -> tuple[Lattice, bool]:
    """Return the lattice as a (line,) label counts it, and whether that agrees with the k."""
    places = label - label[abs(lattice.places).argmin()]
    for sign in (1, -1):
        if np.ptp(label - sign * lattice.places) == 0:
            return Lattice(sign * lattice.places, sign * lattice.step), True
    return Lattice(places, lattice.step), False


class PhaseAxis(NamedTuple):
    """The matrix along one phase-encoding axis.

    Attributes:
        size: Its number of lines. The centre of k-space is at `size // 2`.
        counters: The position of each line in it, (line,).
        limit: The positions that the scan covers.
        acceleration: The distance between the outer lines of an image.
    """

    size: int
    counters: Ints
    limit: Limit
    acceleration: int


def phase_axis(places: Ints, of_one_image: Ints, square_size: int) -> PhaseAxis:
    """Choose the matrix, which a sequence does not state.

    Args:
        places: The (line,) distances of all lines from the centre of k-space.
        of_one_image: Those of the lines of a single image.
        square_size: The size at which voxels are as long as along the readout. It is taken if the
            acceleration explains why the lines stop short of it.
    """
    gaps = np.diff(np.unique(of_one_image))
    acceleration = int(min(gaps[0], gaps[-1])) if len(gaps) else 1
    low, high = int(places.min()), int(places.max())
    size = 2 * max(-low, high + 1)
    if acceleration == 1 and abs(low + high) <= 1 and size != square_size:
        size = high - low + 1
        return PhaseAxis(size, places - low, Limit(0, size - 1, size // 2), 1)
    if size - 1 <= square_size < size + 2 * acceleration - 1:
        size = square_size if -low <= square_size // 2 else size
    centre = size // 2
    first, last = low + centre, high + centre
    # A lattice stops short of the edge by less than its step. More is partial Fourier.
    first = 0 if first < acceleration else first
    last = size - 1 if last + acceleration >= size else last
    return PhaseAxis(size, places + centre, Limit(first, last, centre), acceleration)
