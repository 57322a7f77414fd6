"""Where the voxels of the image lie, relative to the k-space matrix.

A scan's header may ask for an image of another size than the matrix that it encodes: interpolated
by zero-padding, or cropped to remove phase oversampling. The `Grid` records that when a volume is
assembled. The reconstruction and the maps both evaluate on it, so their voxels coincide.
"""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from exact_grappa.core.arrays import Reals, centred


@dataclass(frozen=True)
class Axis:
    """How one axis of k-space becomes an axis of the image.

    Attributes:
        lines: The size of the k-space matrix.
        padded: The length of the inverse FFT. If it exceeds `lines`, k-space is padded with zeros.
            If it is less, the outer lines are dropped.
        size: The number of central voxels that the image keeps of that FFT.
    """

    lines: int
    padded: int
    size: int

    @property
    def positions(self) -> Reals:
        """(size,): each voxel's place from the centre, as a share of the encoded field of view."""
        return centred(self.size) / self.padded


@dataclass(frozen=True)
class Grid:
    """The voxels of a volume's image.

    The reconstruction and the maps save work along the phase axis that they transform last, and
    save more if it is the longer one. They call the longer phase axis *inner* and the shorter one
    *outer*, and keep their arrays as (x, outer, inner, ...).

    Attributes:
        z: The second phase-encoding axis. All its sizes are 1 in a 2D scan.
        y: The first phase-encoding axis.
        planes: The size of the image along x. The readout needs no more than this, because each
            line has been padded and cropped by its FFT along x.
    """

    z: Axis
    y: Axis
    planes: int

    @classmethod
    def plain(cls, z: int, y: int, x: int) -> "Grid":
        """Return the grid of an image that has the same shape as its k-space."""
        return cls(Axis(z, z, z), Axis(y, y, y), x)

    @property
    def x(self) -> Axis:
        """The readout, as an axis without padding or cropping."""
        return Axis(self.planes, self.planes, self.planes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The image's (z, y, x)."""
        return self.z.size, self.y.size, self.planes

    @property
    def swapped(self) -> bool:
        """Whether (outer, inner) is (z, y). Otherwise it is (y, z)."""
        return self.y.lines > self.z.lines

    @property
    def outer(self) -> Axis:
        """The phase axis with fewer lines, or y if both have as many."""
        return self.z if self.swapped else self.y

    @property
    def inner(self) -> Axis:
        """The phase axis with more lines, or z if both have as many."""
        return self.y if self.swapped else self.z

    def oriented(self, values: NDArray[Any]) -> NDArray[Any]:
        """View an (x, y, z, ...) array as (x, outer, inner, ...). A second call turns it back."""
        return values.swapaxes(1, 2) if self.swapped else values
