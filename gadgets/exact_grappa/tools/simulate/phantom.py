"""A head-like 3D phantom, and a receive array around it.

The simulator multiplies the phantom by each coil's sensitivity to get the coil images. Positions
run from -1 to 1 across the field of view, along every axis. The numbers here describe no real head
or coil. Changing any of them changes every simulated scan.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, centred


class _Ellipsoid(NamedTuple):
    """A part of the phantom. The centre and the semi-axes are (x, y, z)."""

    added_intensity: float
    centre: tuple[float, float, float]
    semi_axes: tuple[float, float, float]
    degrees_about_z: float


class _ActiveRegion(NamedTuple):
    """A column along z whose signal varies as a sine. The period is in repetitions."""

    centre_x: float
    centre_y: float
    radius: float
    period: int


_ELLIPSOIDS = (
    # Four nested layers, from the scalp to the inner brain.
    _Ellipsoid(0.95, (0, 0, 0), (0.72, 0.88, 0.84), 0),
    _Ellipsoid(-0.75, (0, 0, 0), (0.67, 0.83, 0.79), 0),
    _Ellipsoid(0.35, (0, 0, 0), (0.62, 0.78, 0.73), 0),
    _Ellipsoid(0.2, (0, 0.02, 0), (0.48, 0.62, 0.56), 0),
    # Two ventricles.
    _Ellipsoid(-0.5, (0.16, -0.04, 0), (0.08, 0.3, 0.24), -16),
    _Ellipsoid(-0.5, (-0.16, -0.04, 0), (0.09, 0.33, 0.24), 16),
    # Three small spots, off the axes.
    _Ellipsoid(0.25, (0.22, 0.42, 0.04), (0.1, 0.1, 0.16), 0),
    _Ellipsoid(-0.25, (-0.1, -0.5, -0.05), (0.07, 0.06, 0.14), 0),
    _Ellipsoid(0.2, (-0.25, 0.2, 0.4), (0.12, 0.12, 0.1), 0),
)
_ACTIVE_REGIONS = (
    _ActiveRegion(-0.34, -0.22, radius=0.13, period=10),
    _ActiveRegion(0.35, 0.1, radius=0.11, period=16),
    _ActiveRegion(0, 0.42, radius=0.12, period=7),
)
_ARRAY_RADIUS = 1.25
"""The distance of every coil from the centre of the field of view. It lies outside the head."""


def _coordinates(shape: tuple[int, int, int], heights: Reals | None = None) -> tuple[Reals, ...]:
    """Return z, y and x from -1 to 1, shaped to broadcast. `heights`, if given, replaces z."""
    grid_z, y, x = (centred(size) / (size / 2) for size in shape)
    z = grid_z if heights is None else heights
    return np.ix_(z.astype(np.float32), y.astype(np.float32), x.astype(np.float32))


def phantom(shape: tuple[int, int, int], heights: Reals | None = None) -> Complexes:
    """Return the object, which is a sum of ellipsoids with a slowly varying phase.

    Args:
        shape: The matrix, (z, y, x).
        heights: The positions of a stack of 2D slices along z, from -1 to 1, (slice,). If they are
            given, the slices take the place of the matrix's z axis.

    Returns:
        The object, (z, y, x) complex64. It is exactly 0 outside the head.
    """
    z, y, x = _coordinates(shape, heights)
    _, size_y, size_x = shape
    density = np.zeros((len(z), size_y, size_x), np.float32)
    for ellipsoid in _ELLIPSOIDS:
        x0, y0, z0 = ellipsoid.centre
        semi_x, semi_y, semi_z = ellipsoid.semi_axes
        angle = np.radians(ellipsoid.degrees_about_z)
        # Python's floats, unlike NumPy's, leave the arrays in single precision.
        cosine, sine = float(np.cos(angle)), float(np.sin(angle))
        turned_x = (x - x0) * cosine + (y - y0) * sine
        turned_y = (y - y0) * cosine - (x - x0) * sine
        in_plane = (turned_x / semi_x) ** 2 + (turned_y / semi_y) ** 2
        density[in_plane <= 1 - ((z - z0) / semi_z) ** 2] += ellipsoid.added_intensity
    return density * np.exp(0.6j * x) * np.exp(0.5j * y * y) * np.exp(-0.4j * z)


def active_regions(shape: tuple[int, int, int]) -> Reals:
    """Return the masks of the regions whose signal changes over time, as in functional MRI.

    Each region is a column along z. The masks hold 1 and 0, and are (region, y, x) float32.
    """
    _, y, x = _coordinates(shape)
    discs = [
        np.hypot(x - region.centre_x, y - region.centre_y) <= region.radius
        for region in _ACTIVE_REGIONS
    ]
    return np.concatenate(discs, dtype=np.float32)


def time_courses(repetition: int) -> Reals:
    """Return each active region's change, from -1 to 1, (region,). Repetition 0 is at rest."""
    return np.sin([2 * np.pi * repetition / region.period for region in _ACTIVE_REGIONS])


def sensitivity(
    shape: tuple[int, int, int], coil: int, coils: int, heights: Reals | None = None
) -> Complexes:
    """Return the sensitivity of one loop of the receive array.

    At a distance d from a loop of radius a, the magnitude is (1 + d^2 / a^2)^(-3/2), as it is on
    the axis of a real loop. The phase turns across the loop. More coils make smaller loops.

    Args:
        shape: The matrix, (z, y, x).
        coil: The index of the loop.
        coils: The number of loops in the array.
        heights: The positions of a stack of 2D slices, as `phantom` takes them.

    Returns:
        The sensitivity, (z, y, x) complex64.
    """
    z, y, x = _coordinates(shape, heights)
    height, azimuth = _loop_direction(coil, coils, is_single_slice=len(z) == 1)
    distance_from_axis = np.sqrt(1 - height**2)
    z0 = float(_ARRAY_RADIUS * height)
    y0 = float(_ARRAY_RADIUS * (distance_from_axis * np.cos(azimuth)))
    x0 = float(_ARRAY_RADIUS * (distance_from_axis * np.sin(azimuth)))
    loop_radius = float(np.clip(3.2 / np.sqrt(coils), 0.5, 1.2))

    falloff = 1 + ((z - z0) ** 2 + (y - y0) ** 2) / loop_radius**2 + (x - x0) ** 2 / loop_radius**2
    phase = np.exp(1j * (0.7 * (x * y0 - y * x0) + float(azimuth))) * np.exp(0.6j * z * z0)
    return phase * (1 / (falloff * np.sqrt(falloff)))


def _loop_direction(coil: int, coils: int, is_single_slice: bool) -> tuple[float, float]:
    """Return a loop's z on the unit sphere, and its azimuth in radians.

    Around a single slice, the loops form a ring. Otherwise they lie on a golden-angle spiral over
    the sphere, so that they differ along every axis.
    """
    if is_single_slice:
        return 0, 2 * np.pi * (coil + 0.37) / coils
    height = 0.85 * (1 - (2 * coil + 1) / coils)
    return height, coil * np.pi * (3 - np.sqrt(5))


def coil_covariance(coils: int, correlation: float) -> Complexes:
    """Return a noise covariance with ones on its diagonal, (coil, coil).

    Every other entry has the magnitude `correlation`. The entries' phases differ, so that a wrongly
    conjugated or transposed covariance gives a different result.
    """
    phases = np.exp(0.9j * np.arange(coils) ** 2)
    return (1 - correlation) * np.eye(coils) + correlation * np.outer(phases, phases.conj())
