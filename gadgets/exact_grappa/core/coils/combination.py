"""What a coil combination provides, and the simplest one: an array that the caller gives.

A combination is part of a fitted model, and makes one image of the coil images. In a linear one,
the image is the sum over coils of m(r) times the coil image, without a conjugate. m would be as
large as the multi-coil volume, so it is handed out on a slab of a few x planes at a time. The image
and the noise maps read the same slabs, so a new linear combination gets exact maps for free.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray

from exact_grappa.core.arrays import Complexes
from exact_grappa.core.coils.slab import Slab, VoxelSlab
from exact_grappa.core.kspace.grid import Grid


class Combination(ABC):
    """A way to make one image of the coil images.

    Attributes:
        linear: Whether m is fixed, and so does not depend on the samples that it combines.
        adaptive: Whether m was fitted to the noise covariance. A short noise prescan then biases
            the maps.
    """

    linear: ClassVar[bool] = True
    adaptive: ClassVar[bool] = False

    @property
    def projection(self) -> Complexes | None:
        """The matrices that reduce the coils to fewer channels before `combine`, if there are any.

        They are (x node, coil, channel), and are interpolated linearly along x.
        """
        return None

    @abstractmethod
    def slab(self, grid: Grid, planes: slice) -> Slab:
        """Return m on some x planes of the output grid."""

    def combine(self, spectra: Complexes, grid: Grid, planes: slice) -> NDArray[Any]:
        """Return the (x, y, z) image on some x planes.

        Args:
            spectra: The filled k-space of those planes, as `Filler.spectra` gives it, and after
                the `projection`. It may be overwritten.
            grid: The output grid.
            planes: The planes' place in the grid.
        """
        return self.slab(grid, planes).combine(spectra)


@dataclass(frozen=True, eq=False)
class VoxelCombination(Combination):
    """A combination that is given for each voxel, by a Python caller or a model file.

    Attributes:
        values: m, (coil, z, y, x). It may be a broadcast view.
    """

    values: Complexes

    def slab(self, grid: Grid, planes: slice) -> VoxelSlab:
        """Return m on some x planes of the output grid."""
        return VoxelSlab.of(grid, self.values[..., planes].T)
