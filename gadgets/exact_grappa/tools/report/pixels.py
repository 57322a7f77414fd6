"""Pack the voxels of a volume small enough to embed in the report's page.

Each series is turned to the patient's axes, reduced to 256 levels and compressed. If the result is
too large for one page, the pictures skip voxels or whole volumes. `viewer.js` unpacks them.
"""

import base64
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from nibabel.orientations import io_orientation
from numpy.typing import NDArray

from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.volumes import ResultVolume
from exact_grappa.mrd.images import Series

MOST_VOXELS = 18_000_000
"""The voxels that get pictured, over all series and volumes. It keeps the page to about 10 MB."""
_FEWEST_PICTURED_VOLUMES = 4
"""Up to this many volumes are always pictured, even if each must skip voxels to fit."""
_MOST_PICTURED_VOLUMES = 200
"""Bounds the list from which the reader chooses a volume, however small the volumes are."""


class ColourRange(NamedTuple):
    """The values at the two ends of a colour bar, which become the levels 0 and 255."""

    low: float
    high: float


def pictured_volumes(volumes: list[ResultVolume]) -> list[ResultVolume]:
    """Return the volumes that get pictures: all if they fit, or else evenly spaced ones."""
    voxels_per_volume = max(math.prod(volume.shape) * len(volume.stacks) for volume in volumes)
    room_for = max(_FEWEST_PICTURED_VOLUMES, MOST_VOXELS // voxels_per_volume)
    count = min(len(volumes), _MOST_PICTURED_VOLUMES, room_for)
    indices = np.linspace(0, len(volumes) - 1, count).round().astype(int)
    return [volumes[index] for index in indices]


def packed(levels: NDArray[np.uint8]) -> str:
    """Compress an array of bytes into base64 text, which `unpack` in `viewer.js` reads.

    The differences between successive voxels, modulo 256, are deflated in place of the voxels.
    In a smooth map they are small, and so compress better.
    """
    differences = np.diff(levels.ravel(), prepend=np.uint8(0))
    return base64.b64encode(zlib.compress(differences.tobytes())).decode()


def packed_volume(
    volume: ResultVolume, colour_ranges: dict[Series, ColourRange], volume_count: int
) -> dict[str, Any]:
    """Return the voxels and the geometry of one volume, as `viewer.js` takes them.

    The scan's axes are reordered and reversed, but never resampled. The viewer's axes 0, 1 and 2
    then run as nearly as possible to the patient's left, back and head. Axis 0 is stored fastest.

    Args:
        volume: The volume to pack.
        colour_ranges: The series to pack, each with the ends of its colour bar.
        volume_count: How many volumes are pictured. They share `MOST_VOXELS` equally.

    Returns:
        The entries of a `Volume` as `viewer.js` describes it, but for its histogram and mask.
    """
    size, spacing = volume.shape[::-1], volume.spacing_mm  # Both are (x, y, z).
    most_voxels = max(1, MOST_VOXELS // (volume_count * len(colour_ranges)))
    steps = _thinning_steps(size, spacing, most_voxels)
    # For each of x, y and z: the nearest of the patient's axes, and -1 if it runs the other way.
    patient_axes, directions = io_orientation(volume.first_stack.affine).astype(int).T
    scan_axes = np.argsort(patient_axes)
    # The first index is chosen so that the central voxel is among those kept.
    kept_indices = [
        np.arange(length // 2 % step, length, step)[::direction]
        for length, step, direction in zip(size, steps, directions, strict=True)
    ]

    def upright(values: NDArray[Any]) -> NDArray[Any]:
        """Thin a (z, y, x) array, and turn it to (head, back, left)."""
        return values.T[np.ix_(*kept_indices)].transpose(scan_axes[::-1])

    axes = [
        {
            "name": "xyz"[axis],
            "indices": kept_indices[axis].tolist(),
            "mm": float(spacing[axis] * size[axis]),
        }
        for axis in scan_axes
    ]
    return {
        "axes": axes,
        "sliceAxis": int(patient_axes[2]) if volume.is_multislice else None,
        "oriented": volume.first_stack.oriented,
        "thinned": max(steps) > 1,
        "inside": packed(upright(volume.object_mask()).astype(np.uint8)),
        "levels": {
            series.name: packed(_levels(upright(volume.values(series)), colour_range))
            for series, colour_range in colour_ranges.items()
        },
    }


def _levels(values: Reals, colour_range: ColourRange) -> NDArray[np.uint8]:
    low, high = colour_range
    fractions = (values.astype(float) - low) / (high - low)
    return np.rint(255 * fractions.clip(0, 1)).astype(np.uint8)


def _thinning_steps(size: tuple[int, ...], spacing: Reals, most_voxels: int) -> list[int]:
    """Return the step between pictured voxels along (x, y, z), so that at most so many remain.

    The axis with the finest spacing is thinned first, which keeps the voxels near to cubes.
    """
    steps = [1, 1, 1]

    def voxel_count() -> int:
        return math.prod(math.ceil(length / step) for length, step in zip(size, steps, strict=True))

    def thinned_spacing(axis: int) -> float:
        return round(float(spacing[axis]) * steps[axis], 2)

    while voxel_count() > most_voxels:
        # Of axes with equal spacing, z is thinned first and the readout last.
        thinnable_axes = [axis for axis in (2, 1, 0) if size[axis] > steps[axis]]
        steps[min(thinnable_axes, key=thinned_spacing)] += 1
    return steps
