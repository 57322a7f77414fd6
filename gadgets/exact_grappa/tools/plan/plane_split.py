"""Divide the ACS into a part to fit GRAPPA weights on, and a part to try them on.

A *plane* is one x position after the FFT along the readout. Planes have independent noise, and each
holds every line of the ACS. So holding planes out, unlike holding lines out, leaves the ACS its
full size in ky and kz.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.acs import AcsBlock

_FITTED_PLANES = 24
"""A long readout is thinned until no fewer than about this many fitted planes cross the object.
More planes would determine the weights better, and make every trial slower."""
_HELD_OUT_LINES = 24_000
"""Bounds the held-out planes times the lines of the matrix, and so the time of a trial."""
_FEWEST_HELD_OUT_PLANES = 3
"""Even a large matrix gets this many, so that the error is not that of one part of the object."""


@dataclass(frozen=True, eq=False)
class PlaneSplit:
    """The x planes to fit on, and the planes that are held out to try the weights on.

    Attributes:
        step: The distance between fitted planes. They are evenly spaced, so they form a coarser
            image of the same field of view, in which a kernel can be fitted as usual.
        fitted: The indices of the fitted planes.
        held_out: The indices of the held-out planes. Each crosses the object, and lies midway
            between two fitted planes.
    """

    step: int
    fitted: Ints
    held_out: Ints

    @classmethod
    def of(cls, inside: Bools) -> "PlaneSplit":
        """Split the planes of a volume, given the (z, y, x) mask of its object."""
        plane_count, lines_per_plane = inside.shape[2], inside[..., 0].size
        crosses_object = np.asarray(inside.any(axis=(0, 1)))
        step = max(2, int(crosses_object.sum()) // _FITTED_PLANES)

        midway = np.arange(step // 2, plane_count, step)
        midway = midway[crosses_object[midway]]
        wanted = max(_HELD_OUT_LINES // lines_per_plane, _FEWEST_HELD_OUT_PLANES)
        count = min(wanted, len(midway))
        centres_of_equal_parts = (2 * np.arange(count) + 1) * len(midway) // (2 * count)
        return cls(step, np.arange(0, plane_count, step), midway[centres_of_equal_parts])

    def fitted_part(self, acs: AcsBlock) -> AcsBlock:
        """Return the planes of an ACS to fit on."""
        return AcsBlock(acs.mask, acs.data[self.fitted])

    @property
    def held_out_positions(self) -> Reals:
        """Each held-out plane's x from the centre, as a share of the fitted field of view."""
        return (self.held_out / self.step - len(self.fitted) // 2) / len(self.fitted)
