"""Work out the readout of a sequence: its matrix, each line's centre, and any ramp sampling."""

import math
from typing import NamedTuple

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.core.epi.ramps import Ramps
from exact_grappa.formats.raw.pulseq.events import Course
from exact_grappa.formats.raw.pulseq.readouts import Readouts
from exact_grappa.formats.raw.pulseq.trajectory import SAME_PLACE, Tracks, not_cartesian

_ON_COURSE = 0.1
"""How far a sample may lie from where the reconstruction will take it to be, in steps. The
rounding of a readout's delay to a microsecond gives up to half of that, and a ramp far more."""
_MICROSECONDS = 1e6


class AlongReadout(NamedTuple):
    """The readout of a scan.

    Attributes:
        encoded: The number of samples in a full readout, with any oversampling.
        size: The number of voxels that the image keeps.
        step: The distance in k between the `encoded` samples, in cycles per metre.
        centre: The sample of each line at k = 0, counted in the order of rising k, (line,).
        ramps: The readout gradient in microseconds, if its ramps are sampled.
    """

    encoded: int
    size: int
    step: float
    centre: Ints
    ramps: Ramps | None = None


def along_readout(readouts: Readouts, rows: Ints, tracks: Tracks) -> AlongReadout:
    """Describe the readouts with the indices `rows`, which have these `tracks`."""
    axis, samples = tracks.axis, readouts.samples[rows]
    defined = readouts.lengths("FOV", 3)
    fov = None if defined is None else float(defined[axis])
    courses = [readouts.courses[index] for index in np.unique(readouts.course[rows])]
    if not all(_is_even(course.k()[:, axis]) for course in courses):
        return _ramp_sampled(courses, tracks, fov)

    low, high = np.sort([tracks.first[:, axis], tracks.last[:, axis]], axis=0)
    steps = (high - low) / (samples - 1)
    step = float(np.median(steps))
    if (abs(steps / step - 1) * samples / 2).max() > SAME_PLACE:
        raise not_cartesian("its readouts differ in the distance in k between their samples")
    # Most sequences have k = 0 halfway between two samples. The later of them is then the centre.
    before_centre = -low / step
    fraction = math.ceil(before_centre[0] - 0.25) - before_centre[0]
    centre = np.round(before_centre + fraction).astype(int)
    if (centre < 1).any() or (centre > samples - 2).any():
        raise not_cartesian("some of its readouts do not cross the centre of k-space")
    _check_aligned(before_centre - centre, readouts.shot[rows])
    is_symmetric = abs(2 * centre - samples) <= 2
    encoded = int(np.where(is_symmetric, samples, 2 * np.maximum(centre, samples - centre)).max())
    size = encoded if fov is None else min(encoded, max(1, round(encoded * step * fov)))
    return AlongReadout(encoded, size, step, centre)


def _is_even(k: Reals) -> bool:
    step = np.ptp(k) / (len(k) - 1)
    return bool(abs(k - np.linspace(k[0], k[-1], len(k))).max() <= _ON_COURSE * step)


def _check_aligned(fractions: Reals, shot: Ints) -> None:
    """Refuse lines that are shifted against each other by part of a step.

    Only the first lines of the shots are compared. A shift of later echoes gives their images a
    phase, or in EPI is what the ghost correction removes.
    """
    phasors = np.exp(2j * np.pi * fractions[np.unique(shot, return_index=True)[1]])
    if abs(np.angle(phasors / phasors[0])).max() > 2 * np.pi * SAME_PLACE:
        raise not_cartesian("its lines are off the lattice along the readout")


def _trapezoid(course: Course, axis: int) -> tuple[float, float, float] | None:
    """Return the gradient's rise, flat top and fall in microseconds, from its slopes at the top."""
    times, heights = course.gradients[axis].times, abs(course.gradients[axis].amplitudes)
    top = np.flatnonzero(heights > 0.999 * heights.max())
    start, end = top[0], top[-1]
    if start == 0 or start == end or end == len(times) - 1:
        return None
    up = (times[start] - times[start - 1]) / (1 - heights[start - 1] / heights[start])
    down = (times[end + 1] - times[end]) / (1 - heights[end + 1] / heights[end])
    up, flat, down = (round(_MICROSECONDS * t) for t in (up, times[end] - times[start], down))
    return (up, flat, down) if min(up, flat, down) > 0 else None


def _ramp_sampled(courses: list[Course], tracks: Tracks, fov: float | None) -> AlongReadout:
    """Describe the ramps as a header does, and make sure that this gives the sequence's own k."""
    course, axis = courses[0], tracks.axis
    refusal = ExactGrappaError(
        "its samples are unevenly spaced along the readout, and that is regridded only if all "
        "lines, an ACS too, are sampled alike and centred on one flat-topped trapezoid"
    )
    times = _trapezoid(course, axis)
    if times is None:
        raise refusal
    extent = float(np.ptp(course.k_after(np.array([0.0, course.samples]))[:, axis]))
    dwell, kept = _MICROSECONDS * course.dwell, range(course.samples)
    # The samples on the flat top are the farthest apart, and limit the field of view.
    finest = math.floor(1 / Ramps(*times, dwell, course.samples, kept, 1).step)
    size = max(1, finest if fov is None else min(finest, round(extent * fov)))
    ramps, step = Ramps(*times, dwell, course.samples, kept, size), extent / size
    expected = ramps.positions()[0]
    for other in courses:
        k = other.k()[:, axis] / step
        if len(k) != len(expected) or np.ptp(k * np.sign(k[-1] - k[0]) - expected) > 2 * _ON_COURSE:
            raise refusal
    if abs(tracks.middle[:, axis]).max() > max(2, size / 16) * step:
        raise ExactGrappaError(
            "its lines are ramp-sampled, and their echo is not in the middle of the readout "
            "gradient; an asymmetric echo is reconstructed only without ramp sampling"
        )
    return AlongReadout(size, size, step, np.full(len(tracks.first), course.samples // 2), ramps)
