"""The `gfactor` gadget: the exact g-factor, noise and response maps of the image's own model.

With a linear coil combination the maps depend on the model alone, so the repetitions of a slice
share them. With the sum of squares they depend on the samples too, and are made for every volume.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.settings import Settings
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import working
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd import images
from exact_grappa.mrd.attributes.mask import mask_attribute

MAPS_ATTRIBUTE = images.PREFIX + "Maps"
"""The attribute that lists the maps that were asked for, which `snr` reads."""


def _store_key(settings: Settings) -> tuple[str, bool]:
    return "maps", "response" in settings.maps


def _maps(volume: CalibratedVolume, settings: Settings) -> NoiseMaps:
    def compute() -> NoiseMaps:
        return exact_maps(volume.model, volume.lines, with_response="response" in settings.maps)

    if not volume.model.combination.linear:
        return compute()
    return STORE.get(volume.model, _store_key(settings), compute, lambda maps: maps.nbytes)


def gfactor(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into maps, in order. Small volumes are made side by side."""

    def images_of(volume: CalibratedVolume) -> list[ismrmrd.Image]:
        settings = volume.settings(context.properties)
        with working(settings.threads):
            maps = _maps(volume, settings)
        needs_noise = "noise" in settings.maps or "snr" in settings.maps
        data_by_series = {
            images.GFACTOR: maps.gfactor if "gfactor" in settings.maps else None,
            images.NOISE: maps.noise if needs_noise else None,
            images.EFFECTIVE_VARIANCE: maps.effective_variance,
            images.EFFECTIVE_COILS: maps.effective_coils,
            images.RESPONSE: maps.response,
        }
        attributes = {
            MAPS_ATTRIBUTE: ",".join(settings.maps),
            **mask_attribute(volume.model.sampling),
        }
        return [
            volume.template.image(series, data, **attributes)
            for series, data in data_by_series.items()
            if data is not None
        ]

    def is_stored(volume: CalibratedVolume) -> bool:
        return STORE.has(volume.model, _store_key(volume.settings(context.properties)))

    images_by_volume = side_by_side(
        images_of, volumes, lambda volume: volume.width(context.properties), is_quick=is_stored
    )
    return chain.from_iterable(images_by_volume)
