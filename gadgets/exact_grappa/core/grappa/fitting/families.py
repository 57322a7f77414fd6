"""Decide which neighbourhoods are trained at the same places in the ACS.

A neighbourhood is a set of target lines with the same pattern of sources, and has its own weights.
A placement is a place in the ACS where a target and all its sources exist. Summing a Gram matrix
over the placements is the costly part of a fit, so neighbourhoods share one wherever they can. Such
a set of neighbourhoods is a family.
"""

from dataclasses import dataclass, field

import numpy as np

from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.kspace.acs import placements
from exact_grappa.core.kspace.sampling import window_offsets

_AMPLE_SHARE = 0.4
"""A neighbourhood shares the placements of the whole window if they cover this share of the ACS.
Otherwise too many equations would be lost, and it uses every placement of its own."""
_MAJOR_SHARE = 0.05
"""A neighbourhood with this share of the targets can be worth a Gram matrix of its own. At most
20 are so large."""


@dataclass(eq=False)
class Family:
    """Neighbourhoods that are trained at the same placements, up to a shift.

    Attributes:
        anchors: The (z, y) of each placement, relative to the first, (placement, 2).
        members: For each neighbourhood, by its index in the layout, the (z, y) of its target and
            then of its sources at the first placement, (1 + source, 2).
    """

    anchors: Ints
    members: dict[int, Ints] = field(default_factory=dict)

    @property
    def span(self) -> int:
        """The largest distance along y between two lines of one member."""
        return max(int(np.ptp(lines[:, 1])) for lines in self.members.values())


def find_families(layout: KernelLayout, acs: Bools, favours_outer: bool) -> list[Family]:
    """Sort the neighbourhoods of a layout into families.

    Args:
        layout: The neighbourhoods.
        acs: The (z, y) mask of the calibration lines, in their bounding box.
        favours_outer: Whether the placements at the rim of the ACS count most in the fit. A shared
            window loses just those, so the major neighbourhoods then keep all their placements.
    """
    major_size = _MAJOR_SHARE * sum(len(group.targets) for group in layout.neighbourhoods)
    _, size_y, size_z = layout.kernel_size
    kernel_half = np.array([size_z // 2, size_y // 2])
    largest_half = (np.array(acs.shape) - 1) // 2
    window_placements: dict[tuple[int, ...], Ints] = {}
    families: dict[bytes, Family] = {}
    for index, neighbourhood in enumerate(layout.neighbourhoods):
        # The shared window is the kernel, widened evenly if this neighbourhood reaches beyond it.
        reach = abs(neighbourhood.offsets).max(axis=0)
        widening = max(0, int((reach - kernel_half).max()))
        half = tuple(np.maximum(reach, np.minimum(kernel_half + widening, largest_half)))
        if half not in window_placements:
            window_placements[half] = placements(acs, window_offsets(*half))
        anchors = window_placements[half]

        is_ample = len(anchors) >= _AMPLE_SHARE * acs.sum()
        is_major = len(neighbourhood.targets) >= major_size
        if not is_ample or (favours_outer and is_major):
            anchors = placements(acs, neighbourhood.offsets)
        relative = anchors - anchors[0]
        family = families.setdefault(relative.tobytes(), Family(relative))
        family.members[index] = np.vstack([(0, 0), neighbourhood.offsets]) + anchors[0]
    return list(families.values())
