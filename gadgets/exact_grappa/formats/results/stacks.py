"""Arrange the images of a series into regular grids in the patient.

A result holds one image for each slice, repetition, contrast and so on, in the order in which they
were sent. Reports and exports need arrays of (volume, z, y, x) with one affine. A *stack* is such a
set of images: evenly spaced 2D slices, or 3D slabs that touch, for each of its volumes.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.image_attributes import unscaled_values
from exact_grappa.formats.results.image_geometry import affine_of, partitions_of

_TOLERANCE_MM = 0.01
"""How far a slice may lie from its place on a grid. It is well above the rounding of a header's
single-precision positions, and far below a voxel."""

_STEP_DECIMALS = 4
"""Images can share a grid if the steps between their voxels, in mm, agree to this many decimals."""


class Counters(NamedTuple):
    """ISMRMRD's counters that tell the volumes of a stack apart. Volumes sort in this order."""

    repetition: int
    contrast: int
    phase: int
    set: int
    average: int
    occurrence: int
    """Numbers the images that are at the same place and agree in all other counters, from 0."""

    def __str__(self) -> str:
        nonzero = [f"{name} {value}" for name, value in self._asdict().items() if value]
        return ", ".join(nonzero) if nonzero else "repetition 0"


@dataclass(frozen=True, eq=False)
class Stack:
    """Images on one regular grid.

    Attributes:
        volumes: The images of each volume, sorted by the counters. A volume's slices or slabs
            ascend along the slice direction.
        affine: (4, 4), from a voxel's (x, y, z, 1) to the patient's left, posterior and head, in
            mm. It includes the table's offset.
        oriented: False if the images have no usable directions. `affine` then only gives the voxel
            sizes.
    """

    volumes: dict[Counters, list[ismrmrd.Image]]
    affine: Reals
    oriented: bool

    @property
    def first(self) -> ismrmrd.Image:
        """The lowest slice or slab of the first volume. All images have its shape."""
        return _first_volume(self)[0]

    @property
    def depth(self) -> int:
        """The size of a volume along z, over all its slices or slabs."""
        return partitions_of(self.first) * len(_first_volume(self))

    @property
    def slice_spacing(self) -> float:
        """The distance between neighbouring voxels along z, in mm. It includes any gap."""
        return float(np.linalg.norm(_z_step(self.affine)))

    @property
    def slice_thickness(self) -> float:
        """The size of a voxel along z, in mm."""
        affine, _ = affine_of(self.first)
        return float(np.linalg.norm(_z_step(affine)))

    @property
    def is_repeated(self) -> bool:
        """Whether the volumes belong to several repetitions."""
        return len({(counters.repetition, counters.occurrence) for counters in self.volumes}) > 1

    def values(self, counters: Counters) -> NDArray[Any]:
        """Return one volume, (z, y, x), with any scaling for a console undone."""
        return np.concatenate([unscaled_values(image) for image in self.volumes[counters]])


def stacks(images: list[ismrmrd.Image], table_offset: ArrayLike = 0) -> list[Stack]:
    """Return a series as one stack, or as several if its slices do not lie on one grid.

    Several stacks are sorted by the slice counter, and then the other counters, of their first
    images.

    Args:
        images: The images of one series.
        table_offset: The `table_offset` of the scan's `ScanDetails`, in mm. Without it, the affines
            count from the isocentre.
    """
    compatible: defaultdict[object, list[Stack]] = defaultdict(list)
    for place in _places(images, table_offset):
        voxel_steps = tuple(place.affine[:3, :3].round(_STEP_DECIMALS).flat)
        compatible[tuple(place.volumes), place.first.data.shape, voxel_steps].append(place)
    joined = [stack for places in compatible.values() for stack in _join_neighbours(places)]
    return sorted(joined, key=lambda stack: (stack.first.slice, min(stack.volumes)))


def named_stacks(images: list[ismrmrd.Image], table_offset: ArrayLike) -> dict[str, Stack]:
    """Return a series' stacks by their files' suffix: "" if alone, else "_part1" and so on."""
    parts = stacks(images, table_offset)
    if len(parts) == 1:
        return {"": parts[0]}
    return {f"_part{number}": stack for number, stack in enumerate(parts, start=1)}


def _first_volume(stack: Stack) -> list[ismrmrd.Image]:
    return next(iter(stack.volumes.values()))


def _origin(affine: Reals) -> Reals:
    """Return the position of the voxel (0, 0, 0), in mm."""
    return affine[:3, 3]


def _z_step(affine: Reals) -> Reals:
    """Return the vector from one voxel to the next along z, in mm."""
    return affine[:3, 2]


def _places(images: list[ismrmrd.Image], table_offset: ArrayLike) -> list[Stack]:
    """Return a stack for each place in the patient. Its volumes have one slice or slab each."""
    places: dict[object, Stack] = {}
    occurrences: Counter[object] = Counter()
    for image in images:
        affine, oriented = affine_of(image)
        if oriented:
            affine[:3, 3] += np.asarray(table_offset)
        place = (image.slice, image.data.shape, affine.tobytes())
        stated = (image.repetition, image.contrast, image.phase, image.set, image.average)
        counters = Counters(*stated, occurrence=occurrences[place, stated])
        occurrences[place, stated] += 1
        if place not in places:
            places[place] = Stack({}, affine, oriented)
        places[place].volumes[counters] = [image]
    return [
        replace(stack, volumes=dict(sorted(stack.volumes.items()))) for stack in places.values()
    ]


def _join_neighbours(places: list[Stack]) -> list[Stack]:
    """Join parallel places from the lowest up, and start a new stack where one is off the grid."""
    lowest, *others = sorted(
        places, key=lambda place: float(_origin(place.affine) @ _z_step(place.affine))
    )
    joined = [lowest]
    for place in others:
        extended = _extended(joined[-1], place)
        if extended is None:
            joined.append(place)
        else:
            joined[-1] = extended
    return joined


def _extended(stack: Stack, following: Stack) -> Stack | None:
    """Return a stack with one more slice or slab, or None if that would not lie on its grid."""
    depth = stack.depth
    offset = _origin(following.affine) - _origin(stack.affine)
    z_step = _z_step(stack.affine)
    if partitions_of(stack.first) == 1:
        # 2D slices may have gaps, so their spacing comes from their positions, not their thickness.
        # The second slice sets the spacing, and each further slice must confirm it.
        normal = z_step / np.linalg.norm(z_step)
        spacing = offset @ normal / depth
        if spacing < _TOLERANCE_MM:
            return None
        if depth > 1 and abs(spacing - z_step @ normal) * depth > 2 * _TOLERANCE_MM:
            return None
        z_step = normal * spacing
    if np.linalg.norm(offset - depth * z_step) > _TOLERANCE_MM:
        return None
    affine = stack.affine.copy()
    affine[:3, 2] = z_step
    volumes = {
        counters: images + following.volumes[counters] for counters, images in stack.volumes.items()
    }
    return Stack(volumes, affine, stack.oriented)
