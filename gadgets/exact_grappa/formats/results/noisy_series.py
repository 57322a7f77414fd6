"""Pair a result's complex images with their maps, which is what a denoiser needs.

This is the step between reading a result and `denoisers`. It refuses a result that lacks the phase
or a map, and says how to make one that has them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.formats.results.image_attributes import is_ours
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Stack, named_stacks
from exact_grappa.formats.results.timing import Timing, timing_of
from exact_grappa.mrd.images import IMAGE, Series
from exact_grappa.mrd.scan_details import ScanDetails


@dataclass(frozen=True, eq=False)
class NoisySeries:
    """The complex images on one grid, with their maps. z ascends along the slice direction.

    Attributes:
        suffix: What ends the names of its files, if the result has several grids: `_part1` and so
            on. Otherwise it is empty.
        stack: The grid, and the counters of each volume.
        timing: When the volumes were acquired.
        images: (volume, z, y, x).
        maps: The maps that were asked for, each (volume, z, y, x).
    """

    suffix: str
    stack: Stack
    timing: Timing
    images: Complexes
    maps: dict[Series, Reals]


def noisy_series(result: StoredResult, needed: tuple[Series, ...]) -> Iterator[NoisySeries]:
    """Yield the images of each grid with the `needed` maps, or say what the result lacks."""
    image_stacks = _our_stacks(result, IMAGE)
    if not image_stacks:
        raise ExactGrappaError(
            "the result has no images made by exact-grappa, so their noise is unknown; "
            + _remedy("image=complex")
        )
    map_stacks = {series: _our_stacks(result, series) for series in needed}
    for suffix, stack in image_stacks.items():
        images = _all_volumes(stack)
        if not images.imag.any():
            raise ExactGrappaError(
                "this format needs the images' phase, and the result's have none; "
                + _remedy("image=complex")
                + ", the default chain, and neither combine=sos nor partial_fourier=homodyne"
            )
        for series, by_suffix in map_stacks.items():
            if suffix not in by_suffix or not _correspond(by_suffix[suffix], stack):
                raise ExactGrappaError(
                    f"this format needs the {series.name} map of every image, which the result "
                    "lacks; " + _remedy("image=complex --set maps=gfactor,noise")
                )
        maps = {series: _all_volumes(map_stacks[series][suffix]) for series in needed}
        yield NoisySeries(suffix, stack, timing_of(stack, ScanDetails(result.xml)), images, maps)


def _our_stacks(result: StoredResult, series: Series) -> dict[str, Stack]:
    """Return the stacks of a series by suffix, without the images of other programs."""
    images = result.series.get(series.number, [])
    ours = [image for image in images if is_ours(image)]
    return named_stacks(ours, ScanDetails(result.xml).table_offset)


def _all_volumes(stack: Stack) -> NDArray[Any]:
    return np.array([stack.values(counters) for counters in stack.volumes])


def _correspond(one: Stack, other: Stack) -> bool:
    """Say whether two stacks have the same volumes on the same grid."""
    return (
        list(one.volumes) == list(other.volumes)
        and np.array_equal(one.affine, other.affine)
        and one.first.data.shape == other.first.data.shape
    )


def _remedy(settings: str) -> str:
    return f"make the result again with `exact-grappa replay SCAN -o RESULT.h5 --set {settings}`"
