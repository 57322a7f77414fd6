"""The `reconstruct` gadget: it fills the missing lines, and combines the coils into one image."""

from collections.abc import Iterable, Iterator
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import working
from exact_grappa.core.grappa.reconstruction import reconstruct_image, reconstruct_slices
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd.images import IMAGE


def _image(volume: CalibratedVolume, magnitude: bool) -> NDArray[Any]:
    """Return a volume's image. The first slice of a multiband volume makes those of all."""
    samples = volume.samples
    if isinstance(samples, Lines):
        return reconstruct_image(volume.model, samples, magnitude)
    images = STORE.get(
        samples, ("images", magnitude), lambda: reconstruct_slices(samples, magnitude)
    )
    return images[samples.models.index(volume.model)]


def reconstruct(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into images, in order. Small volumes are made side by side."""

    def image_of(volume: CalibratedVolume) -> ismrmrd.Image:
        settings = volume.settings(context.properties)
        with working(settings.threads):
            image = _image(volume, settings.image == "magnitude")
        if settings.image == "complex":  # Homodyne's image is real, and keeps its sign this way.
            image = image.astype(np.complex64, copy=False)
        return volume.template.image(IMAGE, image)

    def is_stored(volume: CalibratedVolume) -> bool:
        magnitude = volume.settings(context.properties).image == "magnitude"
        return STORE.has(volume.samples, ("images", magnitude))

    return side_by_side(
        image_of, volumes, lambda volume: volume.width(context.properties), is_quick=is_stored
    )
