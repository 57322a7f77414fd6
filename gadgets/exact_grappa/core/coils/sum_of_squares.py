"""The root sum of squares (Roemer et al., MRM 16:192), for the setting `combine=sos`.

It is the one combination that is not linear. Its noise depends on the signal, so its maps are
computed from each volume's samples, in `core/propagation/sos.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals, real_dot
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.coils.slab import Slab, coil_images
from exact_grappa.core.kspace.grid import Grid


@dataclass(frozen=True, eq=False)
class SumOfSquares(Combination):
    """Each voxel of the image is the norm of its coil values."""

    linear: ClassVar[bool] = False

    def slab(self, grid: Grid, planes: slice) -> Slab:
        """Refuse, since the combination has no fixed vectors m."""
        raise ExactGrappaError("the noise of combine=sos depends on the samples; pass the k-space")

    def combine(self, spectra: Complexes, grid: Grid, planes: slice) -> Reals:
        """Return the (x, y, z) magnitude on some planes, and overwrite their `spectra`."""
        images = coil_images(spectra, grid).astype(complex)  # Squares can leave float32's range.
        return np.sqrt(real_dot(images, images))
