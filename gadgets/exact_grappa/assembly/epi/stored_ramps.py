"""Find the ramps of an EPI readout from a stored trajectory, where the header has no timing."""

import numpy as np

from exact_grappa.core.arrays import Reals
from exact_grappa.core.epi.ramps import Ramps

_ON_COURSE = 0.05
"""How far a sample may lie from the fitted course, in mean steps between samples. It is far above
the rounding of stored coordinates, and well below what a sinusoidal gradient leaves."""


def trapezoid_timing(points: Reals, samples: int, kept: range) -> tuple[float, float] | None:
    """Fit a symmetric trapezoid, on which the samples are centred, to the coordinates of a line.

    Args:
        points: (sample, column): the coordinates of the kept samples in the order of time. The
            columns may come in any order and unit.
        samples: The number of samples in the line, including those that are discarded.
        kept: The indices of the samples that are not discarded.

    Returns:
        The duration of each ramp and of the flat top, in dwell times. None if the samples are
        evenly spaced, or follow no such trapezoid.
    """
    points = np.nan_to_num(points.astype(float), posinf=0, neginf=0)
    travel = points[-1] - points[0]
    if not travel.any():
        return None
    course = (points - points[0]) @ travel / (travel @ travel)
    tolerance = _ON_COURSE / len(course)
    is_even = abs(course - np.linspace(0, 1, len(course))).max() < tolerance
    sideways = abs(points - points[0] - np.outer(course, travel)).max() / np.linalg.norm(travel)
    if is_even or sideways > tolerance:
        return None

    def misfit(times: Reals) -> Reals:
        ramp, flat = times
        k, _ = Ramps(ramp, flat, ramp, 1, samples, kept, resolution=1).positions()
        return np.asarray((k - k[0]) / np.ptp(k) - course)

    import scipy.optimize  # It is slow to import, and few scans get this far.

    start = np.array([0.3, 0.5]) * samples
    best = scipy.optimize.least_squares(misfit, start, bounds=(1e-3, np.inf), gtol=1e-14)
    return (float(best.x[0]), float(best.x[1])) if abs(best.fun).max() < tolerance else None
