"""Tell when a few central lines in every frame should give way to the time average.

Dynamic scans often shift their lattice from frame to frame, and add a few central lines to each
frame. Those lines look like an ACS, but the kernel hardly fits in them. The frames together cover a
far larger centre.
"""

import math

import numpy as np

from exact_grappa.assembly.volume import AcsLines, Volume
from exact_grappa.calibration.time_average import CENTRE_LINES, kind_of, time_average
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.sampling import central_lines

_THIN_STEPS, _AMPLE_LINES = 3, 16
"""An ACS is thin if it is at most so many steps of the lattice wide, and has fewer than so many
lines. On a simulated beating phantom at R = 2 and 4, wider ones did as well as the time average."""
_STEP_SLACK = 0.35
"""A measured step is rounded up from this fraction on, so that the square root of 2 gives 2."""
_MOST_CHANGE = 0.15
"""The variance between frames, over their power, above which their average is too ghosted to
calibrate. In simulations, motion gave 0.004. A decaying signal gave 0.13, and the average was still
better than 8 lines. A changing phase gave 0.23 and more, and the average was 3 to 5 times worse."""


def _longest_run(mask: Bools) -> int:
    """Return the most adjacent lines that any row of a mask has."""
    edges = np.flatnonzero(np.diff(np.pad(mask, ((0, 0), (1, 1))).ravel()))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _lattice_steps(volume: Volume) -> tuple[int, int]:
    """Return the usual distance between a volume's lines along z and y, away from its centre."""
    mask, support = volume.sampling.mask, volume.sampling.support
    about_half = 2 * (max(mask.shape) // 4)
    outer = support & ~central_lines(mask.shape, min(_AMPLE_LINES, about_half))
    if not mask[outer].any():
        outer = support
    gaps = [np.diff(np.unique(along)).astype(float) for along in np.nonzero(mask & outer)]
    z, y = (float(np.median(along)) if len(along) else 1 for along in gaps)
    # CAIPIRINHA and random masks leave no row or column empty. Both axes share their acceleration.
    unexplained = 1 / (mask[outer].mean() * z * y)
    factor = unexplained if 1 in mask.shape else np.sqrt(unexplained)
    return math.ceil(z * factor - _STEP_SLACK), math.ceil(y * factor - _STEP_SLACK)


def is_thin(acs: AcsLines, volume: Volume) -> bool:
    """Say whether calibration lines in a volume's own k-space are too narrow along y or z."""
    if acs.kind in ("separate", "single-band") or not volume.sampling.missing.any():
        return False
    support = volume.sampling.support
    region = acs.lines.mask(support.shape)
    widths = _longest_run(region.T), _longest_run(region)
    full_widths = _longest_run(support.T), _longest_run(support)
    return any(
        width <= _THIN_STEPS * step and width < min(_AMPLE_LINES, full_width)
        for width, full_width, step in zip(widths, full_widths, _lattice_steps(volume), strict=True)
    )


def has_stopped_shifting(frames: list[Volume]) -> bool:
    """Say whether the last frame adds no line to the centre that the earlier ones cover."""
    *earlier, last = frames
    masks = [frame.sampling.mask for frame in earlier if kind_of(frame) == kind_of(last)]
    if not masks:
        return False
    is_new = last.sampling.mask & ~np.logical_or.reduce(masks)
    return not is_new[central_lines(is_new.shape, CENTRE_LINES)].any()


def _change_too_much(frames: list[Volume]) -> bool:
    """Compare frames by the central lines that they all have."""
    shared = np.logical_and.reduce([frame.sampling.mask for frame in frames])
    shared &= central_lines(shared.shape, _AMPLE_LINES)
    if not shared.any():
        return False
    first, *others = (frame.lines.within(shared) for frame in frames)
    every = sum(others, first)
    power, power_of_mean = (
        np.mean(abs(lines.slab(slice(None))) ** 2, dtype=float)
        for lines in (every, every.averaged())
    )
    return bool(power - power_of_mean > _MOST_CHANGE * power)


def better_average(frames: list[Volume], must_be_whole: bool) -> AcsLines | None:
    """Return the time average of frames that have a thin ACS, if it is the better calibration.

    All their lines count, flagged or not. The arguments are those of `time_average`.
    """
    frames = [frame for frame in frames if not frame.lines.is_blank]
    frames = [frame for frame in frames if kind_of(frame) == kind_of(frames[0])]
    average = time_average(frames, only_flagged=False, must_be_whole=must_be_whole)
    if average is None or is_thin(average, frames[0]) or _change_too_much(frames):
        return None
    return average
