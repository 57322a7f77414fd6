"""The `reconstruct` gadget: the combined image."""

from collections.abc import Iterable, Iterator
from functools import partial

import ismrmrd
import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.threads import working
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd.images import IMAGE


def _image(volume: CalibratedVolume, context: Context) -> ismrmrd.Image:
    settings = volume.settings(context.properties)
    with working(settings.threads):
        image = reconstruct_image(volume.model, volume.lines, settings.image == "magnitude")
    if settings.image == "complex":  # Homodyne's is real, and keeps its sign this way.
        image = image.astype(np.complex64, copy=False)
    return volume.template.image(IMAGE, image)


def reconstruct(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into images."""
    return side_by_side(
        partial(_image, context=context), volumes, lambda volume: volume.width(context.properties)
    )
