"""Tell the object from the air around it, and summarize a map over the object.

In air the coil combination follows noise, so g means little there. All that quotes figures of a map
therefore shares this one definition of the object.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Reals

LEAST_QUIET_RESPONSE = 0.9
"""A lower mean response gets a note. Real scans at R = 2 stay above it."""
_BRIGHT_PERCENTILE = 99
"""Stands for the image's brightness. Unlike the maximum, it ignores a few very bright voxels."""
_LEAST_SHARE_OF_BRIGHT = 0.1
"""Separates the object from air at a high SNR. A lower share admits more ghosts and ringing, and a
higher one leaves out more dark tissue."""
_LEAST_SNR = 3
"""Separates the object from air at a low SNR. The magnitude of pure noise has a Rayleigh
distribution, and exceeds 3 standard deviations with a chance of exp(-4.5), or one in 90."""
_ABOVE_AIR = 1.5
"""The same for a root sum of squares, as a multiple of its level in air."""


def inside_object(image: Reals, noise: Reals | None = None, summed_coils: int = 1) -> Bools:
    """Mark the voxels that belong to the object.

    Args:
        image: A magnitude image, of any shape.
        noise: The standard deviation of the real or imaginary part in each voxel, in the image's
            units. Without this map, much of the air in a noisy image counts as the object.
        summed_coils: If the image is a root sum of squares, its number of coils. Their noise lifts
            the air to about sqrt(2 coils) standard deviations.
    """
    is_bright = image > _LEAST_SHARE_OF_BRIGHT * np.percentile(image, _BRIGHT_PERCENTILE)
    if noise is None:
        return is_bright
    return is_bright & (image > max(_LEAST_SNR, _ABOVE_AIR * np.sqrt(2 * summed_coils)) * noise)


class MapSummary(NamedTuple):
    """The three figures by which the tools summarize a map, usually g, inside the object."""

    mean: float
    percentile_95: float
    largest: float

    @classmethod
    def of(cls, values: Reals) -> "MapSummary":
        """Summarize the values of one or more voxels, such as `gfactor[inside]`."""
        return cls(
            mean=float(values.mean(dtype=float)),
            percentile_95=float(np.percentile(values, 95)),
            largest=float(values.max()),
        )


class MeanResponse(NamedTuple):
    """The mean response of a volume, and the share of its voxels that the object takes."""

    mean: float
    object_share: float

    @staticmethod
    def pooled(volumes: Sequence["MeanResponse"]) -> float:
        """Return the mean over one or more volumes, which count by the size of their object."""
        means, shares = np.transpose(volumes)
        return float(np.average(means, weights=shares if shares.any() else None))
