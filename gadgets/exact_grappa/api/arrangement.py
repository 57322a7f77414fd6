"""The first step of `fit`: work out the axes of the caller's k-space, and its acquired lines.

K-space and its mask may come in several forms. They leave here with the core's axes, (coil, z, y,
x). An array whose axes are clearly not what the caller states is refused.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.api.acquired import lines_with_samples, nonzero_samples
from exact_grappa.api.array_axes import ArrayAxes, numeric_array
from exact_grappa.api.axis_order import (
    check_coil_axis,
    is_phase_encoded_twice,
    kspace_doubts,
)
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.array_signs import has_gaps


class Arranged(NamedTuple):
    """A caller's k-space with the core's axes.

    Attributes:
        layout: The order of the caller's axes, in which results are returned.
        samples: A (coil, z, y, x) view of the k-space.
        mask: (z, y), the acquired lines.
        present: (z, y, x), the samples that are nonzero in at least one coil.
    """

    layout: ArrayAxes
    samples: NDArray[Any]
    mask: Bools
    present: Bools

    def lines_marked_by(self, values: ArrayLike, name: str) -> Bools:
        """Return the (z, y) lines that a further mask marks. `name` is that of its argument."""
        return lines_with_samples(self.layout.mask(values, self.samples.shape, name))


def arranged(kspace: ArrayLike, mask: ArrayLike | None, coil_axis: int, report: Report) -> Arranged:
    """Check and arrange `fit`'s arguments `kspace`, `mask` and `coil_axis`.

    `report` is warned of what looks wrong, but might be meant.

    Raises:
        ExactGrappaError: An argument is invalid, or an axis is not what it is taken for.
    """
    given = numeric_array(kspace, "kspace")
    layout = ArrayAxes.of(given, coil_axis)
    axes_are_confirmed = _mask_confirms_axes(mask, given, layout)
    if not axes_are_confirmed:
        check_coil_axis(given, layout)
    samples = layout.kspace(given, "kspace")
    for doubt in kspace_doubts(given, layout):
        report(doubt)

    present = nonzero_samples(samples)
    marked = None if mask is None else layout.mask(mask, samples.shape, "mask")
    if given.ndim == 3 and is_phase_encoded_twice(present if marked is None else marked):
        # What was taken for a 2D scan, (1, y, x), is a ky-kz plane, (z, y, 1).
        layout = replace(layout, image_axes="zy")
        samples = layout.kspace(given, "kspace")
        present = present[0, :, :, None]
        if marked is not None:
            marked = marked[0, :, :, None]

    if marked is None:
        acquired = _nonzero_lines(present)
    else:
        acquired = _marked_lines(marked, present, layout, report)
    if has_gaps(present & acquired[..., None]):
        message = _undersampled_readout("kspace", layout)
        if not axes_are_confirmed:
            raise ExactGrappaError(message)
        report(warning("gaps-in-readout", message))
    return Arranged(layout, samples, acquired, present)


def _mask_confirms_axes(mask: ArrayLike | None, kspace: NDArray[Any], layout: ArrayAxes) -> bool:
    """Say whether a (z, y) mask comes with (coil, z, y, x) k-space.

    That is the caller's word on the axes, and it outweighs whatever the data suggest.
    """
    if layout != ArrayAxes("zyx", coil_axis=0):
        return False
    _, z, y, _ = kspace.shape
    return np.asarray(mask).shape == (z, y)


def _nonzero_lines(present: Bools) -> Bools:
    """Return the acquired (z, y) lines of k-space that has no mask."""
    acquired = lines_with_samples(present)
    if not acquired.any():
        raise ExactGrappaError("kspace holds only zeros")
    return acquired


def _marked_lines(marked: Bools, present: Bools, layout: ArrayAxes, report: Report) -> Bools:
    """Return the (z, y) lines of the caller's (z, y, x or 1) mask, checked against the data."""
    acquired = lines_with_samples(marked)
    if has_gaps(marked):
        raise ExactGrappaError(_undersampled_readout("mask", layout))
    if (present[acquired] & ~marked[acquired]).any():
        raise ExactGrappaError(
            "mask leaves out parts of lines where kspace is not zero; set kspace to zero there"
        )
    blank_count = np.count_nonzero(acquired & ~lines_with_samples(present))
    if blank_count:
        report(
            warning(
                "mask-marks-zeros",
                f"mask marks {blank_count} lines that are all zeros; they count as acquired, so "
                "the maps are wrong if they were skipped",
            )
        )
    return acquired


def _undersampled_readout(name: str, layout: ArrayAxes) -> str:
    return f"the zeros in {name} run along {layout.readout_remedy()}"
