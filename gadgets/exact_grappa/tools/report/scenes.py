"""A result's volumes, each with its maps, and the figures of each."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Counters, Stack, is_ours, stacks
from exact_grappa.mrd.images import IMAGE, NOISE, PREFIX, SERIES, Series
from exact_grappa.mrd.mask_attribute import MASK, parse_mask
from exact_grappa.tools.foreground import inside_object


@dataclass(frozen=True, eq=False)
class Scene:
    """One volume in every series."""

    title: str
    counters: Counters
    stacks: dict[Series, Stack]

    @property
    def grid(self) -> Stack:
        """A stack that has the geometry of all."""
        return next(iter(self.stacks.values()))

    @property
    def shape(self) -> tuple[int, int, int]:
        """(z, y, x)."""
        _, z, y, x = self.grid.first.data.shape
        return z * len(self.grid.volumes[self.counters]), y, x

    @property
    def is_multislice(self) -> bool:
        """Whether it is several 2D slices, and no 3D volume that was cut up for a console."""
        pixels = self.grid.first.data
        if pixels.shape[1] > 1 or self.shape[0] == 1:
            return False
        masks = self.attribute(MASK)
        return len(parse_mask(masks[0]).mask) == 1 if masks else pixels.dtype.kind in "fc"

    def values(self, series: Series) -> Reals:
        """Return the magnitudes of a series, (z, y, x)."""
        values = abs(self.stacks[series].values(self.counters))
        if not np.isfinite(values).all():
            raise ExactGrappaError(f"the {series.name} series holds NaN or infinity")
        return values

    def inside(self) -> Bools:
        """Return the object, (z, y, x); without an image, or in an empty one, every voxel."""
        noise = self.values(NOISE) if NOISE in self.stacks else None
        if IMAGE in self.stacks and (inside := inside_object(self.values(IMAGE), noise)).any():
            return inside
        return np.ones(self.shape, bool)

    def attribute(self, name: str) -> list[str]:
        """Return the distinct values of one of this package's attributes, over the slices."""
        images = (image for stack in self.stacks.values() for image in stack.volumes[self.counters])
        found = (image.meta.get(PREFIX + name, []) for image in images)
        lists = (value if isinstance(value, list) else [value] for value in found)
        return list(dict.fromkeys(str(text) for texts in lists for text in texts))


def distinct(scenes: list[Scene], attribute: str) -> list[str]:
    """Return the distinct values of one of this package's attributes, over all volumes."""
    return list(dict.fromkeys(text for scene in scenes for text in scene.attribute(attribute)))


def scenes_of(result: StoredResult) -> list[Scene]:
    """Match the volumes of the series that this package writes."""
    by_series = {
        SERIES[number]: stacks(images)
        for number, images in result.series.items()
        if images and all(is_ours(image) and image.image_series_index == number for image in images)
    }
    if not by_series:
        raise ExactGrappaError("the images were not made by exact-grappa; run `replay` on the scan")
    layouts = {
        tuple(
            (key, len(images), images[0].data.shape, *stack.affine.round(2).flat)
            for stack in found
            for key, images in stack.volumes.items()
        )
        for found in by_series.values()
    }
    if len(layouts) > 1:
        raise ExactGrappaError("the series do not hold the same volumes; was the result cut short?")
    parts = list(zip(*by_series.values(), strict=True))
    return [
        Scene(
            f"part {index}, {counters}" if len(parts) > 1 else str(counters),
            counters,
            dict(zip(by_series, part, strict=True)),
        )
        for index, part in enumerate(parts, 1)
        for counters in part[0].volumes
    ]
