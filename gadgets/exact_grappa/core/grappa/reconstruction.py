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
from exact_grappa.core.grappa.filler import Filler, channel_filler_for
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
    model: Model, filler: Filler, lines: Lines, planes: slice
) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield the planes and the (x, y, z) image of each thin slab."""
    spectra = filler.spectra(lines, planes, model.line_weights)
    for part, part_planes in thin_slabs(planes, spectra[0].nbytes):
        yield part_planes, model.combination.combine(spectra[part], model.grid, part_planes)


def _homodyne_slabs(
    model: Model, filler: Filler, lines: Lines, planes: slice
) -> Iterator[tuple[slice, Reals]]:
    """Yield the planes of each thin slab, and the real part of its image in homodyne's phase."""
    assert model.line_weights is not None and model.phase_weights is not None
    spectra, phase_spectra = filler.spectra_for_each(
        lines, planes, model.line_weights, model.phase_weights
    )
    for part, part_planes in thin_slabs(planes, spectra[0].nbytes):
        slab = model.combination.slab(model.grid, part_planes)
        phase = unit_phase(slab.combine(phase_spectra[part]))
        yield part_planes, (slab.combine(spectra[part]) * phase.conj()).real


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
    filler = channel_filler_for(model)
    magnitude = magnitude or not model.combination.linear
    image = np.empty(model.shape, np.float32 if magnitude or model.homodyne else np.complex64)
    has_both_weights = model.homodyne and model.line_weights is not None
    image_slabs = _homodyne_slabs if has_both_weights else _combined_slabs

    def reconstruct(planes: slice) -> None:
        for part_planes, values in image_slabs(model, filler, lines, planes):
            image[..., part_planes] = (abs(values) if magnitude else values).T

    for_each("image", reconstruct, filler.slabs())
    return image


def homodyne_phase(model: Model, lines: Lines) -> Complexes:
    """Return the phase that homodyne removes from the image of `lines`, as (z, y, x) phasors."""
    low_resolution = replace(model, line_weights=model.phase_weights, phase_weights=None)
    return unit_phase(reconstruct_image(low_resolution, lines))
