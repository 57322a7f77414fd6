"""Reconstruct the image of a volume from its acquired lines and its model.

For each slab of x planes, a `Filler` fills the missing lines and transforms them, and the model's
combination makes one image of the coils. Slabs are reconstructed side by side.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import Complexes, Reals, unit_phase
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume
from exact_grappa.core.grappa.filler import Filler, channel_filler_for
from exact_grappa.core.grappa.group_filler import group_filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines


def thin_slabs(planes: slice, plane_bytes: int) -> Iterator[tuple[slice, slice]]:
    """Split a filler's slab, which may be thick, into slabs that fit in the cache.

    Args:
        planes: The filler's slab.
        plane_bytes: The memory that the work on one plane takes.

    Yields:
        Each thin slab's place within the thick one, and its planes in the volume.
    """
    for part in slabs(planes.stop - planes.start, plane_bytes):
        yield part, slice(planes.start + part.start, planes.start + part.stop)


def _combined_slabs(
    model: Model, filler: Filler, work: Complexes, planes: slice
) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield the planes and the (x, y, z) image of each thin slab."""
    spectra = filler.spectra_of(work, model.line_weights)
    for part, part_planes in thin_slabs(planes, spectra[0].nbytes):
        yield part_planes, model.combination.combine(spectra[part], model.grid, part_planes)


def _homodyne_slabs(
    model: Model, filler: Filler, work: Complexes, planes: slice
) -> Iterator[tuple[slice, Reals]]:
    """Yield the planes of each thin slab, and the real part of its image in homodyne's phase."""
    assert model.line_weights is not None and model.phase_weights is not None
    spectra = filler.spectra_of(work, model.line_weights)
    phase_spectra = filler.spectra_of(work, model.phase_weights)
    for part, part_planes in thin_slabs(planes, spectra[0].nbytes):
        slab = model.combination.slab(model.grid, part_planes)
        phase = unit_phase(slab.combine(phase_spectra[part]))
        yield part_planes, (slab.combine(spectra[part]) * phase.conj()).real


class _Image:
    """An image that is made slab by slab. `values` is as `reconstruct_image` returns it."""

    def __init__(self, model: Model, filler: Filler, magnitude: bool) -> None:
        self._model, self._filler = model, filler
        self._magnitude = magnitude or not model.combination.linear
        is_real = self._magnitude or model.homodyne
        self.values: NDArray[Any] = np.empty(model.shape, np.float32 if is_real else np.complex64)

    def add(self, work: Complexes, planes: slice) -> None:
        """Make some planes from their filled k-space, which may be overwritten."""
        model = self._model
        has_both_weights = model.homodyne and model.line_weights is not None
        image_slabs = _homodyne_slabs if has_both_weights else _combined_slabs
        for part_planes, values in image_slabs(model, self._filler, work, planes):
            self.values[..., part_planes] = (abs(values) if self._magnitude else values).T


def reconstruct_image(model: Model, lines: Lines, magnitude: bool = False) -> NDArray[Any]:
    """Reconstruct one volume.

    Args:
        model: The weights and the coil combination.
        lines: The acquired lines, after the model's compression and its readout filter.
        magnitude: Whether to return the magnitude. The sum of squares always does.

    Returns:
        The (z, y, x) image. It is complex64, or float32 if it is a magnitude or homodyne's signed
        real part.
    """
    filler = channel_filler_for(model, for_image=True)
    image = _Image(model, filler, magnitude)
    for_each("image", lambda slab: image.add(filler.filled(lines, slab), slab), filler.slabs())
    return image.values


def reconstruct_slices(collapsed: CollapsedVolume, magnitude: bool) -> list[NDArray[Any]]:
    """Reconstruct the slices of a multiband volume, each as `reconstruct_image` would."""
    group = group_filler_for(collapsed)
    images = [_Image(model, group.filler, magnitude) for model in collapsed.models]

    def reconstruct(planes: slice) -> None:
        for image, work in zip(images, group.filled(collapsed, planes), strict=True):
            image.add(work, planes)

    for_each("image", reconstruct, group.filler.slabs())
    return [image.values for image in images]


def homodyne_phase(model: Model, lines: Lines) -> Complexes:
    """Return the phase that homodyne removes from the image of `lines`, as (z, y, x) phasors."""
    low_resolution = replace(model, line_weights=model.phase_weights, phase_weights=None)
    return unit_phase(reconstruct_image(low_resolution, lines))
