"""Apply the setting `kernel`: choose the sources of every line that GRAPPA is to write.

This is the first step of a fit. It needs only masks, so it is quick, and it refuses a scan that
cannot be filled before any weights are solved. A fixed kernel takes every acquired line in its
window as a source. `auto_kernel` has the rules of `kernel=auto`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_ARRAY_BYTES, MAX_UNKNOWNS, check_limit
from exact_grappa.core.arrays import Bools
from exact_grappa.core.grappa.fitting.auto_kernel import auto_layout
from exact_grappa.core.grappa.fitting.neighbourhoods import (
    KernelLayout,
    describe_acs,
    group_by_sources,
    lines_to_write,
    present_sources,
    source_offsets,
)
from exact_grappa.core.kspace.acs import placements
from exact_grappa.core.kspace.sampling import Sampling

_KEPT_LAYOUTS = 4
"""The slices of a scan mostly share their masks, so the latest few layouts serve most fits."""


class _HashableMask(NamedTuple):
    """A mask as the key of a cache."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, mask: Bools) -> "_HashableMask":
        return cls(mask.shape, mask.tobytes())

    def array(self) -> Bools:
        return np.frombuffer(self.data, bool).reshape(self.shape)


def find_layout(
    sampling: Sampling,
    acs: Bools,
    planes: int,
    coils: int,
    kernel: tuple[int, int, int] | None,
    collapsed: bool = False,
) -> KernelLayout:
    """Choose the sources of each line that is to be written.

    Args:
        sampling: The acquired lines, and the lines that the scan covers.
        acs: The (z, y) mask of the calibration lines, in their bounding box.
        planes: The number of points along the readout.
        coils: The number of independent channels, after compression.
        kernel: The window's size along (x, y, z), or None for `kernel=auto`.
        collapsed: Whether the lines hold several simultaneous slices.

    Raises:
        ExactGrappaError: If the kernel cannot bridge the gaps, does not fit in the ACS, or exceeds
            a size limit.
    """
    mask, support = _HashableMask.of(sampling.mask), _HashableMask.of(sampling.support)
    return _cached_layout(mask, support, _HashableMask.of(acs), planes, coils, kernel, collapsed)


@lru_cache(_KEPT_LAYOUTS)
def _cached_layout(
    mask: _HashableMask,
    support: _HashableMask,
    acs: _HashableMask,
    planes: int,
    coils: int,
    kernel: tuple[int, int, int] | None,
    collapsed: bool,
) -> KernelLayout:
    sampling = Sampling.plain(mask.array(), support.array())
    if not lines_to_write(sampling, collapsed).any():
        return KernelLayout((1, 1, 1), [])
    if coils == 1:
        task = "separate slices" if collapsed else "bridge undersampling"
        raise ExactGrappaError(f"no kernel can {task} with a single coil")
    if kernel is None:
        layout = auto_layout(sampling, acs.array(), planes, coils, collapsed)
    else:
        layout = _fixed_layout(sampling, acs.array(), planes, kernel, collapsed)

    unknowns = layout.unknowns(coils)
    weight_bytes = sum(unknowns) * coils * 8
    remedy = "use a smaller kernel, kernel=auto or virtual_coils"
    check_limit("the number of unknowns in a fit", max(unknowns, default=0), MAX_UNKNOWNS, remedy)
    check_limit("the size of the weights in bytes", weight_bytes, MAX_ARRAY_BYTES, remedy)
    return layout


def _fixed_layout(
    sampling: Sampling, acs: Bools, planes: int, kernel_size: tuple[int, int, int], collapsed: bool
) -> KernelLayout:
    taps, size_y, size_z = kernel_size
    name = f"{taps}x{size_y}x{size_z}"
    if taps > planes:
        raise ExactGrappaError(f"kernel {name} is longer than the readout's {planes} points")
    offsets = source_offsets(size_z // 2, size_y // 2, collapsed)
    targets = np.argwhere(lines_to_write(sampling, collapsed))
    present = present_sources(sampling.mask, targets, offsets)
    has_source = present.any(axis=1)
    if not has_source.any():
        raise ExactGrappaError(
            f"kernel {name} cannot bridge this undersampling: it reaches no acquired line from "
            "any missing one; use a wider kernel, or kernel=auto"
        )
    neighbourhoods = group_by_sources(targets[has_source], present[has_source], offsets)
    if any(len(placements(acs, group.offsets)) == 0 for group in neighbourhoods):
        raise ExactGrappaError(
            f"kernel {name} does not fit in the calibration region, {describe_acs(acs)}; "
            "use a smaller kernel, or kernel=auto"
        )
    if has_source.all():
        return KernelLayout(kernel_size, neighbourhoods)
    text = f"{(~has_source).sum()} missing lines have no source within kernel {name} and stay zero"
    return KernelLayout(kernel_size, neighbourhoods, (warning("lines-stay-zero", text),))
