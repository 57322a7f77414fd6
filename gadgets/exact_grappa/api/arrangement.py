"""From `fit`'s k-space and mask, in any of their forms, to the core's axes and lines."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.api.acquired import lines_with, nonzero_samples
from exact_grappa.api.array_axes import ArrayAxes, numbers
from exact_grappa.api.axis_order import (
    doubts,
    gaps_in_the_readout,
    is_phase_encoded_twice,
    misplaced_coils,
)
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools


class Arranged(NamedTuple):
    """A caller's k-space, understood."""

    layout: ArrayAxes
    samples: NDArray[Any]
    """(coil, z, y, x)."""
    mask: Bools
    """(z, y): the acquired lines."""
    present: Bools
    """(z, y, x): the samples that are not zero."""


def _acquired(marked: Bools | None, present: Bools, layout: ArrayAxes, report: Report) -> Bools:
    """Return the acquired lines, (z, y), from the `marked` and the nonzero (z, y, x) samples."""
    if marked is None:
        if not (mask := lines_with(present)).any():
            raise ExactGrappaError("kspace holds only zeros")
    else:
        mask = lines_with(marked)
        if fault := gaps_in_the_readout(marked, "mask", layout):
            raise ExactGrappaError(fault)
        if (present[mask] & ~marked[mask]).any():
            raise ExactGrappaError(
                "mask leaves out parts of lines where kspace is not zero; pass kspace * mask"
            )
        if empty := int((~present[mask].any(axis=1)).sum()):
            report(
                warning(
                    "mask-marks-zeros",
                    f"mask marks {empty} lines that are all zeros; they count as acquired, so the "
                    "maps are wrong if they were skipped",
                )
            )
    return mask


def arranged(kspace: ArrayLike, mask: ArrayLike | None, coil_axis: int, report: Report) -> Arranged:
    """Understand the arguments of those names, or say which axis is not what it is taken for."""
    given = numbers(kspace, "kspace")
    layout = ArrayAxes.of(given, coil_axis)
    # A mask of lines that fits (coil, z, y, x) is the caller's word on the axes.
    vouched = layout == ArrayAxes("zyx", 0) and np.asarray(mask).shape == given.shape[1:3]
    if not vouched and (fault := misplaced_coils(given, layout)):
        raise ExactGrappaError(fault)
    samples = layout.kspace(given, "kspace")
    for doubt in doubts(given, layout):
        report(warning("axis-order-doubtful", doubt))
    present = nonzero_samples(samples)
    marked = None if mask is None else layout.mask(mask, samples.shape, "mask")
    if given.ndim == 3 and is_phase_encoded_twice(present if marked is None else marked):
        layout = replace(layout, image_axes="zy")
        samples, present = layout.kspace(given, "kspace"), present[0, ..., None]
        marked = None if marked is None else marked[0, ..., None]
    acquired = _acquired(marked, present, layout, report)
    if fault := gaps_in_the_readout(present & acquired[..., None], "kspace", layout):
        if not vouched:
            raise ExactGrappaError(fault)
        report(warning("gaps-in-readout", fault))
    return Arranged(layout, samples, acquired, present)
