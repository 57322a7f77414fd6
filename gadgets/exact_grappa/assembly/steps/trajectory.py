"""Hold a stored trajectory against the counters and flags, which are what places the lines.

Coordinates may come in any order of columns and in any unit. They must form a rectangular grid that
rises with the counters. Otherwise the image would be wrong, and the scan is refused.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.readout.tracks import ONLY_CARTESIAN
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints, Reals

_ON_GRID = 0.1
"""How far a line may lie off the grid, in its steps; and the largest cosine between its axes."""
_SAME_STEP = 0.01
"""How far the steps along the readout of two lines may differ, relative to their size."""
_SAME_CENTRE = 1.1
"""In steps. Conventions for the centre of an even matrix differ by up to one."""


def _contradiction(what: str) -> ExactGrappaError:
    return ExactGrappaError(
        f"the lines' stored trajectory contradicts {what}; correct these, or remove the "
        "trajectory if it is the one that is wrong"
    )


def _no_grid() -> ExactGrappaError:
    return ExactGrappaError(
        f"the trajectory is 'other', and the lines store no coordinates on a grid; {ONLY_CARTESIAN}"
    )


def _descends(step: Reals) -> bool:
    return bool(step[abs(step).argmax()] < 0)


def _readout_step(steps: Reals) -> Reals:
    """Return the step from sample to sample that all (line, 3) steps must share."""
    step, size = steps[0], np.linalg.norm(steps[0])
    if np.linalg.norm(np.cross(steps, step), axis=1).max() > _SAME_STEP * size**2:
        raise ExactGrappaError(f"the lines' stored trajectories are not parallel; {ONLY_CARTESIAN}")
    if _descends(step) or abs(steps - step).max() > _SAME_STEP * size:
        raise _contradiction("their IS_REVERSE flags, or its step changes")
    return step


def _grid_origin(lines: HybridLines, is_required: bool) -> Reals | None:
    """Fit a grid to the stored coordinates, or refuse them.

    Args:
        lines: The lines. Blank ones are passed over.
        is_required: Whether only the coordinates can show that the scan is Cartesian.

    Returns:
        The z and y counters and the readout frequency at which the coordinates are 0, with NaN for
        an axis that they do not show. None if they show no axis.
    """
    if not (is_required or lines.tracks.any()):
        return None
    is_measured = ~lines.is_blank
    is_stored = lines.tracks[:, 1].any(axis=1) & is_measured
    if is_required and (is_measured & ~is_stored).any():
        raise _no_grid()
    if not is_stored.any():
        return None
    centres, counters = lines.tracks[is_stored, 0], lines.counters[is_stored]
    readout_step = _readout_step(lines.tracks[is_stored, 1])

    mean_counters, mean_centre = counters.mean(axis=0), centres.mean(axis=0)
    counter_steps, _, rank, _ = np.linalg.lstsq(
        counters - mean_counters, centres - mean_centre, rcond=None
    )
    if rank < np.count_nonzero(np.ptp(counters, axis=0)):
        return None  # There are too few lines to tell the axes apart.
    axes = np.vstack([counter_steps, readout_step])
    lengths = np.linalg.norm(axes, axis=1)
    rounding = 1e-5 * max(abs(centres).max(), lengths[2])
    is_shown = lengths > rounding  # A column may be absent, or never filled in.
    directions = axes[is_shown] / lengths[is_shown, None]

    misfit = abs(centres - mean_centre - (counters - mean_counters) @ counter_steps).max(axis=0)
    cosines = directions @ directions.T - np.eye(len(directions))
    is_skewed = abs(cosines).max(initial=0) > _ON_GRID
    if is_skewed or (misfit > _ON_GRID * abs(axes).max(axis=0) + rounding).any():
        raise _contradiction("their counters, kspace_encode_step_1 and _2, or center_sample")
    if any(map(_descends, directions)):
        raise _contradiction("the direction of their counters")
    if is_required and np.ptp(counters[:, 1]) and not is_shown[1]:
        raise _no_grid()

    origin = np.full(3, np.nan)
    steps_from_origin = directions @ mean_centre / lengths[is_shown]
    origin[is_shown] = np.append(mean_counters, 0)[is_shown] - steps_from_origin
    return origin


def check_trajectory(draft: Draft) -> Draft:
    """Refuse coordinates that contradict the counters, and note where they have their origin."""
    _grid_origin(draft.calibration, is_required=False)
    is_required = draft.collected.header.encodings[0].trajectory == "other"
    return replace(draft, trajectory_origin=_grid_origin(draft.imaging, is_required))


def origin_warnings(
    origin: Reals, centre: Ints, counters: Ints, echo: Echo
) -> Iterator[Diagnostic]:
    """Warn where a stored trajectory has the centre of k-space elsewhere than the image does.

    Args:
        origin: The (z, y, x) `trajectory_origin` of a draft.
        centre: The (z, y) counters that were taken for the centre. Along x it is frequency 0.
        counters: The (line, 2) counters of the lines.
        echo: The echo of the lines.
    """
    low = np.append(counters.min(axis=0), echo.first)
    high = np.append(counters.max(axis=0), echo.first + echo.samples - 1)
    # Coordinates that start at 0 or at 1 say nothing of the centre.
    is_centred = (origin > low + 1) & (origin < high)
    is_elsewhere = is_centred & (abs(origin - np.append(centre, 0)) > _SAME_CENTRE)
    for axis in np.array(list("zyx"))[is_elsewhere]:
        yield warning(
            "trajectory-centre-differs",
            f"along {axis}, the stored trajectory has the centre of k-space elsewhere than the "
            "header or center_sample, which are followed; the image's phase may have a ramp",
        )
