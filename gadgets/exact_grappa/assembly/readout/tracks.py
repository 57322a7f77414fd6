"""Reduce the trajectory that a line stores to a straight track, or refuse it as not Cartesian."""

from collections.abc import Sequence

import numpy as np

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals

ONLY_CARTESIAN = "only Cartesian scans are reconstructed"

_STRAIGHT = 0.05
"""How far a sample may lie from its line's straight track, in steps between samples. It is far
above the rounding of stored coordinates, and far below what wave encoding or ramp sampling give."""


def straight_tracks(trajectories: Sequence[Reals | None], echo: Echo, is_2d: bool) -> Reals:
    """Describe each line's stored coordinates by a point and a step.

    Args:
        trajectories: For each line, its (sample, column) coordinates in ascending frequency, or
            None. The columns may come in any order and unit.
        echo: The echo that the lines share.
        is_2d: Whether the scan is 2D, so that a third column may hold density weights.

    Returns:
        (line, 2, 3): the coordinates at frequency 0, and their change from one sample to the next.
        Both are 0 for a line that stores no trajectory.
    """
    tracks = np.zeros((len(trajectories), 2, 3))
    stored = {row: points for row, points in enumerate(trajectories) if points is not None}
    for columns in {points.shape[1] for points in stored.values()}:
        rows = [row for row, points in stored.items() if points.shape[1] == columns]
        points = np.nan_to_num(np.array([stored[row] for row in rows]), posinf=0, neginf=0)
        points = points.astype(float)
        has_density_weights = columns > (2 if is_2d else 3) and (points[..., -1] >= 0).all()
        if has_density_weights:
            points = points[..., :-1]
        step = (points[:, -1] - points[:, 0]) / max(1, echo.samples - 1)
        straight = points[:, :1] + np.arange(echo.samples)[:, None] * step[:, None]
        deviation = abs(points - straight).max(axis=(1, 2))
        if (deviation > _STRAIGHT * abs(step).max(axis=1)).any():
            raise ExactGrappaError(
                f"a line's stored trajectory is curved or unevenly sampled; {ONLY_CARTESIAN}, "
                "without wave encoding or ramp sampling"
            )
        track = np.stack([points[:, 0] - echo.first * step, step], axis=1)[..., :3]
        tracks[rows, :, : track.shape[2]] = track
    return tracks
