"""Match the image of each volume in a result file with its maps, for `report` and `stats`.

A result file stores each series (the image, g, the noise, ...) as a separate list of ISMRMRD
images. Here all series of one repetition or contrast come together. 2D slices that lie on one
regular grid, which is called a stack, count as one volume.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.foreground import inside_object
from exact_grappa.formats.results.image_attributes import is_ours, summed_coils
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Counters, Stack, stacks
from exact_grappa.mrd.attributes.mask import MASK, parse_mask
from exact_grappa.mrd.attributes.response import recorded_response
from exact_grappa.mrd.images import IMAGE, NOISE, PREFIX, SERIES, Series
from exact_grappa.mrd.scan_details import ScanDetails


@dataclass(frozen=True, eq=False)
class ResultVolume:
    """One volume of a result, with its image and all its maps.

    Attributes:
        part: If the slices form several stacks, the number of this one, from 1.
        counters: The volume's repetition, contrast and so on, which select it in each stack.
        stacks: For each series, the stack that holds this volume among others.
    """

    part: int | None
    counters: Counters
    stacks: dict[Series, Stack]

    @property
    def title(self) -> str:
        """The volume's name for a reader, such as "repetition 2"."""
        return f"part {self.part}, {self.counters}" if self.part else str(self.counters)

    @property
    def mean_response(self) -> float | None:
        """The mean response in the object, if the volume's images record it."""
        return recorded_response(image.meta for image in self.first_stack.volumes[self.counters])

    @property
    def first_stack(self) -> Stack:
        """The stack of the first series, usually the image. All series share its geometry."""
        return next(iter(self.stacks.values()))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The size of the volume, (z, y, x), over all its slices."""
        _channels, z, y, x = self.first_stack.first.data.shape
        image_count = len(self.first_stack.volumes[self.counters])
        return z * image_count, y, x

    @property
    def spacing_mm(self) -> Reals:
        """The distance between neighbouring voxels along (x, y, z)."""
        return np.linalg.norm(self.first_stack.affine[:3, :3], axis=0)

    @property
    def is_multislice(self) -> bool:
        """Whether the volume is several 2D slices, and not 3D data cut up for a scanner console."""
        pixels = self.first_stack.first.data
        is_stored_as_3d = pixels.shape[1] > 1
        if is_stored_as_3d or self.shape[0] == 1:
            return False
        masks = self.attribute(MASK)
        if masks:
            kz_lines = len(parse_mask(masks[0]).mask)
            return kz_lines == 1
        # Results of version 1.0.0 have no mask. Slices for a console are known by their integers.
        return pixels.dtype.kind in "fc"

    def values(self, series: Series) -> Reals:
        """Return one series, (z, y, x). Of the image, that is its magnitude."""
        values = self.stacks[series].values(self.counters)
        if not np.isfinite(values).all():
            raise ExactGrappaError(f"the {series.name} series holds NaN or infinity")
        return abs(values) if series == IMAGE or np.iscomplexobj(values) else values

    def object_mask(self) -> Bools:
        """Mark the object, (z, y, x). Without an image, or in a blank one, mark every voxel."""
        noise = self.values(NOISE) if NOISE in self.stacks else None
        if IMAGE in self.stacks:
            coils = summed_coils(self.first_stack.first.meta)
            inside = inside_object(self.values(IMAGE), noise, coils)
            if inside.any():
                return inside
        return np.ones(self.shape, bool)

    def attribute(self, name: str) -> list[str]:
        """Return the distinct values of an attribute, over the volume's series and slices.

        Args:
            name: One of this package's attributes, without its prefix, such as "Kernel".
        """
        texts: list[str] = []
        for stack in self.stacks.values():
            for image in stack.volumes[self.counters]:
                stored = image.meta.get(PREFIX + name, [])
                values = stored if isinstance(stored, list) else [stored]
                texts.extend(str(value) for value in values)
        return list(dict.fromkeys(texts))


def attribute_values(volumes: list[ResultVolume], name: str) -> list[str]:
    """Return the distinct values of an attribute, such as "Kernel", over several volumes."""
    return list(dict.fromkeys(text for volume in volumes for text in volume.attribute(name)))


def result_volumes(result: StoredResult) -> list[ResultVolume]:
    """Return the volumes of a result. Series that another program wrote are left out.

    Slices that do not lie on one grid form several stacks, which the titles call parts.

    Raises:
        ExactGrappaError: This package wrote none of the series, or they differ in their volumes.
    """
    table_offset = ScanDetails(result.xml).table_offset
    stacks_by_series = {
        SERIES[number]: stacks(images, table_offset)
        for number, images in result.series.items()
        if images and all(is_ours(image) and image.image_series_index == number for image in images)
    }
    if not stacks_by_series:
        raise ExactGrappaError("the images were not made by exact-grappa; run `replay` on the scan")
    if len({_contents(series_stacks) for series_stacks in stacks_by_series.values()}) > 1:
        raise ExactGrappaError("the series do not hold the same volumes; was the result cut short?")

    parts = list(zip(*stacks_by_series.values(), strict=True))
    volumes = []
    for part_number, part_stacks in enumerate(parts, 1):
        stack_of_series = dict(zip(stacks_by_series, part_stacks, strict=True))
        for counters in part_stacks[0].volumes:
            part = part_number if len(parts) > 1 else None
            volumes.append(ResultVolume(part, counters, stack_of_series))
    return volumes


def _contents(series_stacks: list[Stack]) -> Hashable:
    """Return the counters, size and position of each volume of a series, for comparison."""
    return tuple(
        (counters, len(images), images[0].data.shape, *stack.affine.round(2).flat)
        for stack in series_stacks
        for counters, images in stack.volumes.items()
    )
