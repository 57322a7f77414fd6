"""Stored trajectories. Counters and flags place the lines, so the coordinates must agree."""

from collections.abc import Iterator

import numpy as np

from exact_grappa.assembly.readout import Echo
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints, Reals

_STRAIGHT, _ON_GRID = 0.05, 0.1
"""In steps of the grid."""
_CARTESIAN = "only Cartesian scans are reconstructed"


def tracks_of(trajectories: list[Reals | None], echo: Echo, flat: bool) -> Reals:
    """Return each line's coordinates at frequency 0 and their step, (line, 2, 3), or zeros.

    A trajectory is (sample, column), in ascending frequency. `flat` says that the scan is 2D.
    """
    tracks = np.zeros((len(trajectories), 2, 3))
    stored = {index: points for index, points in enumerate(trajectories) if points is not None}
    for columns in {points.shape[1] for points in stored.values()}:
        rows = [index for index, points in stored.items() if points.shape[1] == columns]
        points = np.nan_to_num(np.array([stored[index] for index in rows]), posinf=0, neginf=0)
        points = points.astype(float)
        if columns > 3 - flat and (points[..., -1] >= 0).all():
            points = points[..., :-1]  # Density weights.
        step = (points[:, -1] - points[:, 0]) / max(1, echo.samples - 1)
        straight = points[:, :1] + np.arange(echo.samples)[:, None] * step[:, None]
        if (abs(points - straight).max(axis=(1, 2)) > _STRAIGHT * abs(step).max(axis=1)).any():
            raise ExactGrappaError(
                f"a line's stored trajectory is curved or unevenly sampled; {_CARTESIAN}, "
                "without wave encoding or ramp sampling"
            )
        track = np.stack([points[:, 0] - echo.first * step, step], axis=1)[..., :3]
        tracks[rows, :, : track.shape[2]] = track
    return tracks


def _contradiction(what: str) -> ExactGrappaError:
    return ExactGrappaError(
        f"the lines' stored trajectory contradicts {what}; correct these, or remove the "
        "trajectory if it is the one that is wrong"
    )


def _descends(step: Reals) -> bool:
    return bool(step[abs(step).argmax()] < 0)


def grid_origin(tracks: Reals, counters: Ints, required: bool) -> Reals:
    """Return the (z, y) counters and the frequency at which the coordinates are 0, or NaN.

    Coordinates that are not a grid in the order of the (line, 2) counters are refused. They are
    `required` where the header does not say that the scan is Cartesian.
    """
    stored = tracks[:, 1].any(axis=1)
    unproven = ExactGrappaError(
        f"the trajectory is 'other', and the lines store no coordinates on a grid; {_CARTESIAN}"
    )
    if required and not stored.all():
        raise unproven
    if not stored.any():
        return np.full(3, np.nan)
    centres, steps, counters = tracks[stored, 0], tracks[stored, 1], counters[stored]
    along, size = steps[0], np.linalg.norm(steps[0])
    if np.linalg.norm(np.cross(steps, along), axis=1).max() > 0.01 * size**2:
        raise ExactGrappaError(f"the lines' stored trajectories are not parallel; {_CARTESIAN}")
    if _descends(along) or abs(steps - along).max() > 0.01 * size:
        raise _contradiction("their IS_REVERSE flags, or its step changes")

    middle, mean = counters.mean(axis=0), centres.mean(axis=0)
    across, _, rank, _ = np.linalg.lstsq(counters - middle, centres - mean, rcond=None)
    if rank < np.count_nonzero(np.ptp(counters, axis=0)):
        return np.full(3, np.nan)  # Too few lines to tell the axes apart.
    axes = np.vstack([across, along])
    rounding = 1e-5 * max(abs(centres).max(), size)
    error = abs(centres - mean - (counters - middle) @ across).max(axis=0)
    lengths = np.linalg.norm(axes, axis=1)
    known = lengths > rounding  # A column may be absent, or never filled in.
    unit = axes[known] / lengths[known, None]
    skewed = abs(unit @ unit.T - np.eye(len(unit))).max(initial=0) > _ON_GRID
    if skewed or (error > _ON_GRID * abs(axes).max(axis=0) + rounding).any():
        raise _contradiction("their counters, kspace_encode_step_1 and _2, or center_sample")
    if any(map(_descends, unit)):
        raise _contradiction("the direction of their counters")
    if required and np.ptp(counters[:, 1]) and not known[1]:
        raise unproven
    origin = np.full(3, np.nan)
    origin[known] = np.append(middle, 0)[known] - unit @ mean / lengths[known]
    return origin


def origin_doubts(origin: Reals, centre: Ints, counters: Ints, echo: Echo) -> Iterator[str]:
    """Compare `grid_origin` with the counters of the (z, y) `centre`, and with frequency 0."""
    low = np.append(counters.min(axis=0), echo.first)
    high = np.append(counters.max(axis=0), echo.first + echo.samples - 1)
    # Coordinates that start at 0 or at 1 say nothing of the centre.
    off = (origin > low + 1) & (origin < high) & (abs(origin - np.append(centre, 0)) > 1.1)
    for axis in np.array(list("zyx"))[off]:
        yield (
            f"along {axis}, the stored trajectory has the centre of k-space elsewhere than the "
            "header or center_sample, which are followed; the image's phase may have a ramp"
        )
