"""The setting `kernel`: from a mask to the layout of its neighbourhoods."""

from functools import lru_cache

import numpy as np

from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_ARRAY_BYTES, MAX_UNKNOWNS, check_limit
from exact_grappa.core.arrays import Bools
from exact_grappa.core.grappa.fitting.auto_kernel import auto_layout
from exact_grappa.core.grappa.fitting.neighbourhoods import (
    KernelLayout,
    acs_size,
    grouped,
    lines_to_write,
    present_sources,
    source_offsets,
)
from exact_grappa.core.kspace.acs import placements
from exact_grappa.core.kspace.sampling import Sampling

_KEPT_LAYOUTS = 4


def _fixed_layout(
    sampling: Sampling, acs: Bools, planes: int, kernel_size: tuple[int, int, int], collapsed: bool
) -> KernelLayout:
    name = "x".join(map(str, kernel_size))
    if kernel_size[0] > planes:
        raise ExactGrappaError(f"kernel {name} is longer than the readout's {planes} points")
    offsets = source_offsets(kernel_size[2] // 2, kernel_size[1] // 2, collapsed)
    targets = np.argwhere(lines_to_write(sampling, collapsed))
    present = present_sources(sampling.mask, targets, offsets)
    filled = present.any(axis=1)
    if not filled.any():
        raise ExactGrappaError(
            f"kernel {name} cannot bridge this undersampling: it reaches no acquired line from "
            "any missing one; use a wider kernel, or kernel=auto"
        )
    found = grouped(targets[filled], present[filled], offsets)
    if not all(len(placements(acs, neighbourhood.offsets)) for neighbourhood in found):
        raise ExactGrappaError(
            f"kernel {name} does not fit in the calibration region, {acs_size(acs)}; "
            "use a smaller kernel, or kernel=auto"
        )
    empty = f"{(~filled).sum()} missing lines have no source within kernel {name} and stay zero"
    return KernelLayout(
        kernel_size, found, () if filled.all() else (warning("lines-stay-zero", empty),)
    )


def find_layout(
    sampling: Sampling,
    acs: Bools,
    planes: int,
    coils: int,
    kernel: tuple[int, int, int] | None,
    collapsed: bool = False,
) -> KernelLayout:
    """Choose the sources of each target line, given the (z, y) mask of the ACS."""
    masks = tuple((mask.shape, mask.tobytes()) for mask in (sampling.mask, sampling.support, acs))
    return _layout(masks, planes, coils, kernel, collapsed)


@lru_cache(_KEPT_LAYOUTS)
def _layout(
    masks: tuple[tuple[tuple[int, ...], bytes], ...],
    planes: int,
    coils: int,
    kernel: tuple[int, int, int] | None,
    collapsed: bool,
) -> KernelLayout:
    """Slices mostly share their layout, so the latest are kept."""
    mask, support, acs = (np.frombuffer(raw, bool).reshape(shape) for shape, raw in masks)
    sampling = Sampling.plain(mask, support)
    if not lines_to_write(sampling, collapsed).any():
        return KernelLayout((1, 1, 1), [])
    if coils == 1:
        task = "separate slices" if collapsed else "bridge undersampling"
        raise ExactGrappaError(f"no kernel can {task} with a single coil")
    layout = (
        _fixed_layout(sampling, acs, planes, kernel, collapsed)
        if kernel
        else auto_layout(sampling, acs, planes, coils, collapsed)
    )
    unknowns = layout.unknowns(coils)
    remedy = "use a smaller kernel, kernel=auto or virtual_coils"
    check_limit("the number of unknowns in a fit", max(unknowns, default=0), MAX_UNKNOWNS, remedy)
    check_limit(
        "the size of the weights in bytes", sum(unknowns) * coils * 8, MAX_ARRAY_BYTES, remedy
    )
    return layout
