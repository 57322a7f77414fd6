"""Arrange the images of a series into regular grids in the patient: slices, then volumes."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Reals
from exact_grappa.mrd.images import PREFIX, SERIES

_TOLERANCE_MM = 0.01


class Counters(NamedTuple):
    """What tells the volumes of a stack apart. They sort in this order."""

    repetition: int
    contrast: int
    phase: int
    set: int
    average: int
    occurrence: int
    """Counts images that are alike in all else."""

    def __str__(self) -> str:
        named = [f"{name} {value}" for name, value in zip(self._fields, self, strict=True) if value]
        return ", ".join(named) or "repetition 0"


def is_ours(image: ismrmrd.Image) -> bool:
    """Say whether this package made an image, so that its series number has a known meaning."""
    return PREFIX + "Format" in image.meta and image.image_series_index in SERIES


def _numbers(image: ismrmrd.Image, name: str, *default: float) -> Reals:
    """Return an attribute that holds as many numbers as `default`."""
    stated = image.meta.get(name, default)
    with suppress(TypeError, ValueError):
        return np.array(stated, float).reshape(len(default))
    raise ExactGrappaError(f"an image's {name} is {quoted(stated)}, which cannot be used")


def _values(image: ismrmrd.Image) -> NDArray[Any]:
    """Return an image's (z, y, x) values, with any scaling for a console undone."""
    # The slope of our own image slices leads to their first scale, and not to the float volume.
    if not is_ours(image) and image.meta.keys() & {"RescaleSlope", "RescaleIntercept"}:
        (slope,), (offset,) = (
            _numbers(image, "RescaleSlope", 1),
            _numbers(image, "RescaleIntercept", 0),
        )
        if not (slope and np.isfinite(slope + offset)):
            raise ExactGrappaError("an image's RescaleSlope is 0, or its rescaling is not finite")
        values = image.data[0] * slope + offset
    elif "GADGETRON_ScaleRatio" in image.meta or image.data.dtype.kind not in "fc":
        if not 0 < (scale := _numbers(image, "GADGETRON_ScaleRatio", 1)[0]) < np.inf:
            raise ExactGrappaError("an image's GADGETRON_ScaleRatio is not a positive number")
        values = image.data[0] / scale
    else:
        return image.data[0]
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def _axes(image: ismrmrd.Image) -> Reals:
    """Return the directions of x, y and z as columns.

    A program that turns or flips an image says so in its attributes, and leaves the header alone.
    """
    row = _numbers(image, "ImageRowDir", *image.read_dir)
    column = _numbers(image, "ImageColumnDir", *image.phase_dir)
    normal = np.array(image.slice_dir, float)
    if "ImageRowDir" in image.meta and image.data.shape[1] == 1:
        across = np.cross(row, column)
        normal = normal if abs(across @ normal) > 0.99 else across
    return np.array([row, column, normal]).T


@dataclass(frozen=True, eq=False)
class Stack:
    """Images on one grid."""

    volumes: dict[Counters, list[ismrmrd.Image]]
    """In order. Each has its slices or slabs, ascending along the slice direction."""
    affine: Reals
    """(4, 4): from a voxel's (x, y, z, 1) to the patient's left, posterior and head, in mm."""
    oriented: bool
    """False if the images have no usable directions, so that `affine` only gives voxel sizes."""

    @property
    def first(self) -> ismrmrd.Image:
        """The first image."""
        return next(iter(self.volumes.values()))[0]

    def values(self, counters: Counters) -> NDArray[Any]:
        """Return one volume, (z, y, x)."""
        return np.concatenate([_values(image) for image in self.volumes[counters]])


def _placed(image: ismrmrd.Image) -> Stack:
    """Return the empty grid of one image, whose position is that of the voxel at size // 2."""
    if image.channels != 1 or not image.data.size:
        raise ExactGrappaError(
            f"an image of series {image.image_series_index} has the shape {image.data.shape}; "
            "only combined images, of one channel, can be used"
        )
    size = np.array(image.data.shape[:0:-1])
    fov, position = np.array(image.field_of_view, float), np.array(image.position, float)
    spacing = np.where(np.isfinite(fov) & (fov > 0), fov / size, 1)
    axes = _axes(image)
    oriented = bool(np.isfinite([*axes, position]).all())
    oriented = oriented and np.allclose(axes.T @ axes, np.eye(3), atol=1e-2)
    if not oriented:
        axes, position = np.eye(3), np.array([0, 0, image.slice * size[2] * spacing[2]])
    affine = np.eye(4)
    affine[:3, :3] = axes * spacing
    affine[:3, 3] = position - affine[:3, :3] @ (size // 2)
    return Stack({}, affine, oriented)


def _places(images: list[ismrmrd.Image]) -> list[Stack]:
    """Gather the images of each place in the patient."""
    places: dict[object, Stack] = {}
    seen: Counter[object] = Counter()
    for image in images:
        grid = _placed(image)
        place = image.slice, image.data.shape, grid.affine.tobytes()
        counters = image.repetition, image.contrast, image.phase, image.set, image.average
        places.setdefault(place, grid).volumes[Counters(*counters, seen[place, counters])] = [image]
        seen[place, counters] += 1
    return [Stack(dict(sorted(p.volumes.items())), p.affine, p.oriented) for p in places.values()]


def _extended(stack: Stack, following: Stack) -> Stack | None:
    """Return a stack with one more slice or slab, or None if that would not lie on its grid."""
    affine = stack.affine.copy()
    depth = sum(image.data.shape[1] for image in next(iter(stack.volumes.values())))
    offset = following.affine[:3, 3] - affine[:3, 3]
    if stack.first.data.shape[1] == 1:  # Slices may have gaps, which the second one sets.
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        step = offset @ normal / depth
        if step < _TOLERANCE_MM:
            return None
        if depth > 1 and abs(step - affine[:3, 2] @ normal) * depth > 2 * _TOLERANCE_MM:
            return None
        affine[:3, 2] = normal * step
    if np.linalg.norm(offset - depth * affine[:3, 2]) > _TOLERANCE_MM:
        return None
    volumes = {key: images + following.volumes[key] for key, images in stack.volumes.items()}
    return Stack(volumes, affine, stack.oriented)


def stacks(images: list[ismrmrd.Image]) -> list[Stack]:
    """Return a series as one stack, or as several if its slices do not lie on one grid."""
    alike: defaultdict[object, list[Stack]] = defaultdict(list)
    for place in _places(images):
        axes = tuple(place.affine[:3, :3].round(4).flat)
        alike[tuple(place.volumes), place.first.data.shape, axes].append(place)
    found = []
    for places in alike.values():
        places.sort(key=lambda place: float(place.affine[:3, 3] @ place.affine[:3, 2]))
        found.append(places[0])
        for place in places[1:]:
            extended = _extended(found[-1], place)
            found[-1:] = [extended] if extended else [found[-1], place]
    return sorted(found, key=lambda stack: (stack.first.slice, next(iter(stack.volumes))))


def named_stacks(images: list[ismrmrd.Image]) -> dict[str, Stack]:
    """Return a series' stacks by what ends their files' names: nothing, or `_part1` and so on."""
    found = stacks(images)
    return {f"_part{n}" * (len(found) > 1): stack for n, stack in enumerate(found, 1)}
