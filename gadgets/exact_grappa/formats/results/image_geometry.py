"""Work out where the voxels of one ISMRMRD image lie in the patient.

`stacks` uses this to find the images that share a grid.
"""

import ismrmrd
import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.image_attributes import numeric_attribute

_ORTHONORMAL_TOLERANCE = 1e-2
"""How far the dot products of the three directions may be from 0 or 1. It lets rounded directions
pass, but not the zeros of a header that states none."""

_PARALLEL_COSINE = 0.99
"""Two directions count as parallel above this cosine, which is within 8 degrees."""


def partitions_of(image: ismrmrd.Image) -> int:
    """Return an image's size along z, which is 1 for a 2D slice."""
    _channels, z, _y, _x = image.data.shape
    return int(z)


def affine_of(image: ismrmrd.Image) -> tuple[Reals, bool]:
    """Return the grid of a combined image, whose `position` is that of the voxel at size // 2.

    Returns:
        The (4, 4) affine from a voxel's (x, y, z, 1) to the patient's left, posterior and head, in
        mm from the isocentre; and whether the image has usable directions. If it has none, the
        affine only gives the voxel sizes, and puts the slices next to each other in the order of
        their counter.
    """
    if image.channels != 1 or not image.data.size:
        raise ExactGrappaError(
            f"an image of series {image.image_series_index} has the shape {image.data.shape}; "
            "only combined images, of one channel, can be used"
        )
    _channels, z, y, x = image.data.shape
    size = np.array([x, y, z])
    fov = np.array(image.field_of_view, float)
    voxel_size = np.where(np.isfinite(fov) & (fov > 0), fov / size, 1)
    directions = _directions(image)
    position = np.array(image.position, float)
    oriented = bool(
        np.isfinite(directions).all()
        and np.isfinite(position).all()
        and np.allclose(directions.T @ directions, np.eye(3), atol=_ORTHONORMAL_TOLERANCE)
    )
    if not oriented:
        directions = np.eye(3)
        position = np.array([0, 0, image.slice * z * voxel_size[2]])
    voxel_steps = directions * voxel_size
    affine = np.eye(4)
    affine[:3, :3] = voxel_steps
    affine[:3, 3] = position - affine[:3, :3] @ (size // 2)
    return affine, oriented


def _directions(image: ismrmrd.Image) -> Reals:
    """Return the directions of x, y and z as the columns of a (3, 3) matrix.

    A program that turns or flips an image says so in its attributes, and leaves the header alone.
    """
    row = numeric_attribute(image, "ImageRowDir", default=tuple(image.read_dir))
    column = numeric_attribute(image, "ImageColumnDir", default=tuple(image.phase_dir))
    normal = np.array(image.slice_dir, float)
    if "ImageRowDir" in image.meta and partitions_of(image) == 1:
        # The header's normal is kept, with its sign, unless the slice was turned out of its plane.
        true_normal = np.cross(row, column)
        is_parallel = abs(true_normal @ normal) > _PARALLEL_COSINE
        if not is_parallel:
            normal = true_normal
    return np.array([row, column, normal]).T
