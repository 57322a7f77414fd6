"""A result's complex images together with their maps, which is what denoisers need."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Stack, is_ours, named_stacks
from exact_grappa.mrd.images import IMAGE, Series

_REMEDY = "make the result again with `exact-grappa replay SCAN -o RESULT.h5 --set {}`"


def _volumes(stack: Stack) -> NDArray[Any]:
    return np.array([stack.values(key) for key in stack.volumes])


@dataclass(frozen=True, eq=False)
class NoisySeries:
    """The images on one grid. Slices ascend along the slice direction."""

    suffix: str
    """What tells its files from those of a result's other grids."""
    stack: Stack
    images: Complexes
    """(volume, z, y, x)."""
    maps: dict[Series, Reals]
    """Each (volume, z, y, x)."""


def _stacks(result: StoredResult, series: Series) -> dict[str, Stack]:
    return named_stacks(list(filter(is_ours, result.series.get(series.number, []))))


def _form(stack: Stack | None) -> object:
    return stack and ([*stack.volumes], stack.affine.tolist(), stack.first.data.shape)


def noisy_series(result: StoredResult, needed: tuple[Series, ...]) -> Iterator[NoisySeries]:
    """Yield the images of each grid with the `needed` maps, or say what the result lacks."""
    if not (grids := _stacks(result, IMAGE)):
        raise ExactGrappaError(
            "the result has no images made by exact-grappa, so their noise is unknown; "
            + _REMEDY.format("image=complex")
        )
    maps = {series: _stacks(result, series) for series in needed}
    for suffix, stack in grids.items():
        images = _volumes(stack)
        if not images.imag.any():
            raise ExactGrappaError(
                "this format needs the images' phase, and the result's have none; "
                + _REMEDY.format("image=complex")
                + ", the default chain, and neither combine=sos nor partial_fourier=homodyne"
            )
        for series, found in maps.items():
            if _form(found.get(suffix)) != _form(stack):
                raise ExactGrappaError(
                    f"this format needs the {series.name} map of every image, which the result "
                    "lacks; " + _REMEDY.format("image=complex --set maps=gfactor,noise")
                )
        own = {series: _volumes(found[suffix]) for series, found in maps.items()}
        yield NoisySeries(suffix, stack, images, own)
