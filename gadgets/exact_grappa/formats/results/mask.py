"""Read the NIfTI mask of `--roi`, which marks regions on the grid of the files of `export`.

A mask is never resampled: figures from a mask that was moved a little would look right.
"""

import itertools
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.nifti1 import Nifti1Pair
from nibabel.spatialimages import HeaderDataError

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_VOXELS, check_limit
from exact_grappa.core.arrays import Ints, Reals, indices_by_label
from exact_grappa.formats.results.nifti import LPS_TO_RAS

_TOLERANCE_VOXELS = 0.02
"""How far a mask's voxel may lie from the result's. Tools that keep only NIfTI's quaternion round
the affine by less than this."""
_SIGNS_OF_DAMAGE = (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error)
_LARGEST_LABEL = 2**53
"""Beyond this, floating point cannot tell whether a number is whole."""


class VoxelGrid(NamedTuple):
    """Where the voxels of a volume lie.

    Attributes:
        shape: Its size, (z, y, x).
        affine: (4, 4), from a voxel's (x, y, z, 1) to the patient's left, posterior and head, in
            mm, as `Stack.affine` gives it.
        oriented: False if the scan has no directions. Only the voxel sizes are then known.
    """

    shape: tuple[int, ...]
    affine: Reals
    oriented: bool = True

    @property
    def voxel_size(self) -> Reals:
        """The distance between neighbouring voxels along (x, y, z), in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def __str__(self) -> str:
        matrix = " x ".join(map(str, self.shape[::-1]))
        text = f"{matrix} voxels of {' x '.join(f'{mm:.4g}' for mm in self.voxel_size)} mm"
        if not self.oriented:
            return text
        rows = (LPS_TO_RAS @ self.affine)[:3].round(3) + 0.0  # Adding 0 turns -0 into 0.
        return f"{text}, with the affine {rows.tolist()}"


@dataclass(frozen=True, eq=False)
class Mask:
    """A mask whose header has been read. Its voxels are read once they are needed."""

    path: Path
    grid: VoxelGrid
    _image: Nifti1Pair

    def lies_on(self, grid: VoxelGrid) -> bool:
        """Say whether the mask has the voxels of a grid."""
        if self.grid.shape != grid.shape:
            return False
        if not grid.oriented:
            return np.allclose(self.grid.voxel_size, grid.voxel_size, rtol=1e-3)
        corners = itertools.product(*((0, size - 1) for size in grid.shape[::-1]), (1,))
        moves = np.array(list(corners)) @ (self.grid.affine - grid.affine).T
        return bool(
            np.linalg.norm(moves, axis=1).max() <= _TOLERANCE_VOXELS * grid.voxel_size.min()
        )

    def check_lies_on(self, *grids: VoxelGrid, of: str) -> None:
        """Refuse the mask unless it lies on one of the grids, which belong to what `of` names."""
        if not any(map(self.lies_on, grids)):
            raise ExactGrappaError(
                f"the mask {quoted(self.path, 300)} has {self.grid}, but {of} has {grids[0]}; "
                "draw the mask on a file of `exact-grappa export`, or resample it to one"
            )

    @cached_property
    def regions(self) -> dict[int | None, Ints]:
        """The voxels of each region, as indices into a flattened (z, y, x) volume.

        In a mask of whole numbers, each but 0 is the label of a region. Any other mask has one
        region, under the label None: its voxels above 0. NaN is always outside.
        """
        try:
            values = np.nan_to_num(self._image.get_fdata().T.ravel())
        except _SIGNS_OF_DAMAGE as error:
            raise _unreadable(self.path, error) from error
        has_labels = (values % 1 == 0).all() and abs(values).max() < _LARGEST_LABEL
        marked = np.flatnonzero(values if has_labels else values > 0)
        if not len(marked):
            raise ExactGrappaError(f"the mask {quoted(self.path, 300)} marks no voxel")
        if not has_labels:
            return {None: marked}
        labels = values[marked].astype(np.int64)
        return {int(labels[same[0]]): marked[same] for same in indices_by_label(labels)}


def _unreadable(path: Path, error: object) -> ExactGrappaError:
    return ExactGrappaError(
        f"the mask {quoted(path, 300)} is not a readable NIfTI file: {quoted(error, 200)}"
    )


def read_mask(path: Path) -> Mask:
    """Open a NIfTI file that holds one real volume or slice."""
    path.open("rb").close()  # A missing file gets the system's own plain message.
    try:
        image = nibabel.load(path)
    except _SIGNS_OF_DAMAGE as error:
        raise _unreadable(path, error) from error
    if not isinstance(image, Nifti1Pair):
        raise _unreadable(path, f"it is a {type(image).__name__}")
    x, y, z, *further_axes = *image.shape, 1, 1
    if any(size != 1 for size in further_axes) or image.get_data_dtype().kind not in "biuf":
        raise ExactGrappaError(
            f"the mask {quoted(path, 300)} must be one volume of real numbers; it has the shape "
            f"{image.shape} and the type {image.get_data_dtype()}"
        )
    check_limit("the number of voxels in the mask", x * y * z, MAX_VOXELS)
    return Mask(path, VoxelGrid((z, y, x), LPS_TO_RAS @ image.affine), image)
