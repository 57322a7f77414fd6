"""The `reconstruct` gadget: it fills the missing lines, and combines the coils into one image."""

from collections.abc import Iterable, Iterator

import ismrmrd
import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.threads import working
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd.images import IMAGE


def reconstruct(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into images, in order. Small volumes are made side by side."""

    def image_of(volume: CalibratedVolume) -> ismrmrd.Image:
        settings = volume.settings(context.properties)
        with working(settings.threads):
            image = reconstruct_image(volume.model, volume.lines, settings.image == "magnitude")
        if settings.image == "complex":  # Homodyne's image is real, and keeps its sign this way.
            image = image.astype(np.complex64, copy=False)
        return volume.template.image(IMAGE, image)

    return side_by_side(image_of, volumes, lambda volume: volume.width(context.properties))
