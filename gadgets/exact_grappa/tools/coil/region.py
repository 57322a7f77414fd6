"""The voxels that the figures cover, and the one plane of them that the picture shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.diagnostics import Report, note
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.formats.results.mask import Mask, VoxelGrid
from exact_grappa.formats.results.stacks import Stack, stacks
from exact_grappa.mrd.images import IMAGE
from exact_grappa.tools.coil.coil_volume import CoilVolume


@dataclass(frozen=True, eq=False)
class Region:
    """A part of the object, on the grid of the scan's images.

    Attributes:
        voxels: (volume, z, y, x): the voxels of the figures.
        is_roi: Whether a mask chose them. Otherwise they are the whole object.
        shown_volume: The index of the slice or slab in the middle of them.
        shown_x: In a 3D scan, the x plane in the middle of them. It is None in a 2D scan.
    """

    voxels: Bools
    is_roi: bool
    shown_volume: int
    shown_x: int | None

    def shown_plane(self, volume: NDArray[Any]) -> NDArray[Any]:
        """Cut the pictured plane from the shown (z, y, x) volume: (y, x) in 2D, (y, z) in 3D."""
        plane = volume[0] if self.shown_x is None else volume[..., self.shown_x].T
        return plane.copy()


def find_region(
    volumes: Sequence[CoilVolume],
    inside: Bools,
    mask: Mask | None,
    table_offset: Reals,
    report: Report,
) -> Region:
    """Return the object, or the part of it that a mask marks.

    Args:
        volumes: The slices or slabs of the scan.
        inside: (volume, z, y, x): the object, on the grid of the images.
        mask: The mask of `--roi`. All its labels count as one region.
        table_offset: What `export` adds to the images' positions, in mm.
        report: Is told if the mask reaches beyond the object.
    """
    index_of = {volume.template.head.slice: index for index, volume in enumerate(volumes)}
    blank = np.zeros(inside.shape[1:], np.float32)
    exported = stacks([volume.template.image(IMAGE, blank) for volume in volumes], table_offset)
    # Slice counters may be interleaved, so these list each stack's volumes by their position.
    members = [
        [index_of[image.slice] for images in stack.volumes.values() for image in images]
        for stack in exported
    ]
    voxels = inside
    if mask:
        voxels = _within_object(_marked(mask, exported, members, inside.shape), inside, report)

    by_position = np.concatenate(members)
    shown = int(by_position[_middle(voxels.sum(axis=(1, 2, 3))[by_position])])
    shown_x = _middle(voxels[shown].sum(axis=(0, 1))) if inside.shape[1] > 1 else None
    return Region(voxels, mask is not None, shown, shown_x)


def _marked(
    mask: Mask, exported: list[Stack], members: list[list[int]], shape: tuple[int, ...]
) -> Bools:
    """Return the (volume, z, y, x) voxels of a mask that lies on one of the exported stacks."""
    _, z, y, x = shape
    grids = [
        VoxelGrid((len(indices) * z, y, x), stack.affine, stack.oriented)
        for stack, indices in zip(exported, members, strict=True)
    ]
    mask.check_lies_on(*grids, of="the scan's image")
    matches = [indices for grid, indices in zip(grids, members, strict=True) if mask.lies_on(grid)]
    in_stack = np.zeros((len(matches[0]), z, y, x), bool)
    in_stack.flat[np.concatenate(list(mask.regions.values()))] = True
    marked = np.zeros(shape, bool)
    marked[matches[0]] = in_stack
    return marked


def _within_object(marked: Bools, inside: Bools, report: Report) -> Bools:
    """Leave out the air, which is not unfolded and so has no SENSE g."""
    voxels = marked & inside
    if not voxels.any():
        raise ExactGrappaError("the mask of --roi marks no voxel of the object, and air has no g")
    if voxels.sum() < marked.sum():
        text = (
            f"{marked.sum() - voxels.sum()} of the mask's {marked.sum()} voxels lie outside the "
            "object, and are left out of the figures"
        )
        report(note("roi-outside-object", text))
    return voxels


def _middle(counts: NDArray[Any]) -> int:
    """Return the plane that holds the median voxel, given the number of voxels in each plane."""
    return int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
