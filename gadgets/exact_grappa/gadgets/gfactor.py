"""The `gfactor` gadget: the exact g-factor and noise maps, from the same model as the image.

With a linear coil combination the maps depend on the model alone, so the repetitions of a slice
share them. With the sum of squares they depend on the samples too, and are made for every volume.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import working
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd import images
from exact_grappa.mrd.mask_attribute import mask_attribute

MAPS_ATTRIBUTE = images.PREFIX + "Maps"
"""The attribute that lists the maps that were asked for, which `snr` reads."""

_MAPS_KEY = "maps"


def _maps(volume: CalibratedVolume) -> NoiseMaps:
    model = volume.model
    if not model.combination.linear:
        return exact_maps(model, volume.lines)
    return STORE.get(
        model, _MAPS_KEY, lambda: exact_maps(model), lambda m: m.gfactor.nbytes + m.noise.nbytes
    )


def gfactor(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into maps, in order. Small volumes are made side by side."""

    def images_of(volume: CalibratedVolume) -> list[ismrmrd.Image]:
        settings = volume.settings(context.properties)
        with working(settings.threads):
            maps = _maps(volume)
        needs_noise = "noise" in settings.maps or "snr" in settings.maps
        data_by_series = {
            images.GFACTOR: maps.gfactor if "gfactor" in settings.maps else None,
            images.NOISE: maps.noise if needs_noise else None,
            images.EFFECTIVE_VARIANCE: maps.effective_variance,
            images.EFFECTIVE_COILS: maps.effective_coils,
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

    images_by_volume = side_by_side(
        images_of,
        volumes,
        lambda volume: volume.width(context.properties),
        is_quick=lambda volume: STORE.has(volume.model, _MAPS_KEY),
    )
    return chain.from_iterable(images_by_volume)
