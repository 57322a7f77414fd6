"""A head-like 3D phantom, and a receive array around it."""

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, centred

# Added intensity, centre (x, y, z), semi-axes (x, y, z), and turn about z in degrees.
_ELLIPSOIDS = (
    (0.95, (0, 0, 0), (0.72, 0.88, 0.84), 0),
    (-0.75, (0, 0, 0), (0.67, 0.83, 0.79), 0),
    (0.35, (0, 0, 0), (0.62, 0.78, 0.73), 0),
    (0.2, (0, 0.02, 0), (0.48, 0.62, 0.56), 0),
    (-0.5, (0.16, -0.04, 0), (0.08, 0.3, 0.24), -16),
    (-0.5, (-0.16, -0.04, 0), (0.09, 0.33, 0.24), 16),
    (0.25, (0.22, 0.42, 0.04), (0.1, 0.1, 0.16), 0),
    (-0.25, (-0.1, -0.5, -0.05), (0.07, 0.06, 0.14), 0),
    (0.2, (-0.25, 0.2, 0.4), (0.12, 0.12, 0.1), 0),
)
# Centre (x, y), radius, and period in repetitions.
_ACTIVE = (((-0.34, -0.22), 0.13, 10), ((0.35, 0.1), 0.11, 16), ((0, 0.42), 0.12, 7))


def _coordinates(shape: tuple[int, int, int], heights: Reals | None = None) -> tuple[Reals, ...]:
    """Return z, y and x from -1 to 1, shaped to broadcast. Slices' `heights` replace z."""
    z, y, x = (centred(size) / (size / 2) for size in shape)
    return np.ix_(*(axis.astype(np.float32) for axis in (z if heights is None else heights, y, x)))


def phantom(shape: tuple[int, int, int], heights: Reals | None = None) -> Complexes:
    """Return the object, (z, y, x) complex64, with a slowly varying phase."""
    z, y, x = _coordinates(shape, heights)
    density = np.zeros((len(z), *shape[1:]), np.float32)
    for intensity, (x0, y0, z0), (a, b, c), turn in _ELLIPSOIDS:
        cosine, sine = float(np.cos(np.radians(turn))), float(np.sin(np.radians(turn)))
        along, across = (x - x0) * cosine + (y - y0) * sine, (y - y0) * cosine - (x - x0) * sine
        density[(along / a) ** 2 + (across / b) ** 2 <= 1 - ((z - z0) / c) ** 2] += intensity
    return density * np.exp(0.6j * x) * np.exp(0.5j * y * y) * np.exp(-0.4j * z)


def active_regions(shape: tuple[int, int, int]) -> Reals:
    """Return 1 in each of the columns along z whose signal changes, (region, y, x) float32."""
    _, y, x = _coordinates(shape)
    discs = [np.hypot(x - x0, y - y0) <= radius for (x0, y0), radius, _ in _ACTIVE]
    return np.concatenate(discs, dtype=np.float32)


def time_courses(repetition: int) -> Reals:
    """Return each region's change from -1 to 1, (region,). The first repetition is at rest."""
    return np.sin([2 * np.pi * repetition / period for *_, period in _ACTIVE])


def sensitivity(
    shape: tuple[int, int, int], coil: int, coils: int, heights: Reals | None = None
) -> Complexes:
    """Return one coil's sensitivity, (z, y, x) complex64.

    The loops lie on a spiral over a sphere, so they differ along every axis. The magnitude falls
    as on the axis of a loop, and the phase turns across it.
    """
    z, y, x = _coordinates(shape, heights)
    height, angle = 0.85 * (1 - (2 * coil + 1) / coils), coil * np.pi * (3 - np.sqrt(5))
    if len(z) == 1:
        height, angle = 0, 2 * np.pi * (coil + 0.37) / coils
    ring = np.sqrt(1 - height**2)
    z0, y0, x0 = (
        float(1.25 * part) for part in (height, ring * np.cos(angle), ring * np.sin(angle))
    )
    loop = float(np.clip(3.2 / np.sqrt(coils), 0.5, 1.2))
    spread = 1 + ((z - z0) ** 2 + (y - y0) ** 2) / loop**2 + (x - x0) ** 2 / loop**2
    phase = np.exp(1j * (0.7 * (x * y0 - y * x0) + float(angle))) * np.exp(0.6j * z * z0)
    return phase * (1 / (spread * np.sqrt(spread)))


def coil_covariance(coils: int, correlation: float) -> Complexes:
    """Return a (coil, coil) covariance with ones on its diagonal, and |correlation| elsewhere."""
    turn = np.exp(0.9j * np.arange(coils) ** 2)
    return (1 - correlation) * np.eye(coils) + correlation * np.outer(turn, turn.conj())
