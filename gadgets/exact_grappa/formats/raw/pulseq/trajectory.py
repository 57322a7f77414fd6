"""Find the axis along which a sequence reads its lines, or name the trajectory that has none."""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.formats.raw.pulseq.readouts import Readouts

SAME_PLACE = 0.25
"""In steps of k-space: samples that are closer than this across the readout lie on one line. The
rounding of a file's gradients moves a line by far less, and its neighbour is a whole step away."""


def not_cartesian(what: str) -> ExactGrappaError:
    """Return the refusal of a trajectory, given what is wrong with it."""
    return ExactGrappaError(f"{what}; only Cartesian scans and EPI are reconstructed")


class Tracks(NamedTuple):
    """Where some readouts lie, in cycles per metre along the sequence's x, y and z axes.

    Attributes:
        first: k at the first sample, (line, 3).
        last: k at the last sample, (line, 3).
        axis: The axis along which they are read.
        unit: About one step of k-space on each axis, (3,). It is 1 / FOV if that is defined.
    """

    first: Reals
    last: Reals
    axis: int
    unit: Reals

    @property
    def middle(self) -> Reals:
        """k halfway along each line, (line, 3)."""
        return (self.first + self.last) / 2

    @property
    def other_axes(self) -> list[int]:
        """The two axes across the readout, in ascending order."""
        return [axis for axis in range(3) if axis != self.axis]

    def subset(self, rows: Ints) -> "Tracks":
        """Return the tracks of some of the lines."""
        return self._replace(first=self.first[rows], last=self.last[rows])


def straight_tracks(readouts: Readouts, rows: Ints) -> Tracks:
    """Return the tracks of the readouts with these indices, if all run along one gradient axis."""
    used, first_rows, course = np.unique(
        readouts.course[rows], return_index=True, return_inverse=True
    )
    fov = readouts.lengths("FOV", 3)
    ends, steps = [], []
    for index, row in zip(used, rows[first_rows], strict=True):
        k = readouts.k_start[row] + readouts.courses[index].k()
        steps.append(np.linalg.norm(np.diff(k, axis=0), axis=1).max(initial=0))
        if steps[-1] == 0:
            raise not_cartesian(
                "it has readouts without a gradient, as an FID or a spectrum has (label any that "
                "are not part of the image NAV or NOISE)"
            )
        _check_straight(k / (steps[-1] if fov is None else 1 / fov))
        ends.append(k[[0, -1]] - readouts.k_start[row])
    first, last = np.moveaxis(np.array(ends)[course] + readouts.k_start[rows, None], 1, 0)
    unit = np.full(3, min(steps)) if fov is None else 1 / fov
    tracks = Tracks(first, last, int(abs(last - first).sum(axis=0).argmax()), unit)
    _check_along_axis(tracks)
    return tracks


def _check_straight(k: Reals) -> None:
    """Refuse a readout that bends or turns back. Its (sample, 3) k is in steps."""
    centred = k - k.mean(axis=0)
    direction = np.linalg.svd(centred, full_matrices=False)[2][0]
    along = centred @ direction
    bend = np.linalg.norm(centred - np.outer(along, direction), axis=1).max()
    way_back = abs(np.diff(along)).sum() - abs(along[-1] - along[0])
    if bend <= SAME_PLACE and way_back <= SAME_PLACE:
        return
    in_plane = k[:, np.argsort(np.ptp(k, axis=0))[1:]] @ [1, 1j]
    turns = np.ptp(np.unwrap(np.angle(in_plane))) / (2 * np.pi)
    radii = abs(in_plane)
    # A spiral winds around the centre, and passes each radius once, or twice if it goes in and out.
    if turns > 0.75 and abs(np.diff(radii)).sum() < 2.5 * np.ptp(radii):
        raise not_cartesian("its trajectory is a spiral")
    if way_back > np.ptp(along):
        raise ExactGrappaError(
            "one of its readouts runs back and forth through k-space, as a whole echo train does; "
            "each line needs an ADC event of its own"
        )
    raise not_cartesian(
        "its readouts are curved, as with wave encoding or with blips during the sampling"
    )


def _check_along_axis(tracks: Tracks) -> None:
    travel = (tracks.last - tracks.first) / tracks.unit
    if abs(travel[:, tracks.other_axes]).max() <= 2 * SAME_PLACE:
        return
    directions = travel / np.linalg.norm(travel, axis=1, keepdims=True).clip(1e-9)
    if abs(directions @ directions[0]).min() > 0.999:
        raise not_cartesian(
            "its readouts are oblique to the gradient axes, as in a zigzag or a rotated sequence"
        )
    # A stack of stars is radial only in the plane in which its spokes turn.
    start = tracks.first / tracks.unit * (abs(travel).max(axis=0) > SAME_PLACE)
    if np.linalg.norm(np.cross(start, directions), axis=1).max() < 1:
        raise not_cartesian("its trajectory is radial")
    raise not_cartesian("its readouts are not parallel, as in PROPELLER")
