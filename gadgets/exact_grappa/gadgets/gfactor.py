"""The `gfactor` gadget: the exact maps, from the same model as the image."""

import threading
from collections.abc import Iterable, Iterator
from itertools import chain
from weakref import WeakKeyDictionary

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.pipeline import side_by_side
from exact_grappa.common.threads import working
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.linear import Maps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd import images
from exact_grappa.mrd.mask_attribute import mask_attribute

WANTED = images.PREFIX + "Maps"
"""The attribute that lists the maps asked for, which `snr` reads."""


class _KnownMaps:
    """The maps of each linear model, which hold for any samples, for as long as it lives."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._locks: WeakKeyDictionary[Model, threading.Lock] = WeakKeyDictionary()
        self._maps: WeakKeyDictionary[Model, Maps] = WeakKeyDictionary()

    def has(self, volume: CalibratedVolume) -> bool:
        return volume.model in self._maps

    def of(self, volume: CalibratedVolume) -> Maps:
        if not (model := volume.model).combination.linear:
            return exact_maps(model, volume.lines)
        with self._lock:
            own = self._locks.setdefault(model, threading.Lock())
        with own:
            if model not in self._maps:
                self._maps[model] = exact_maps(model)
            return self._maps[model]


def gfactor(volumes: Iterable[CalibratedVolume], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn calibrated volumes into maps."""
    known = _KnownMaps()

    def maps_of(volume: CalibratedVolume) -> list[ismrmrd.Image]:
        settings = volume.settings(context.properties)
        with working(settings.threads):
            maps = known.of(volume)
        outputs = {
            images.GFACTOR: maps.gfactor if "gfactor" in settings.maps else None,
            images.NOISE: maps.noise if {"noise", "snr"} & set(settings.maps) else None,
            images.EFFECTIVE_VARIANCE: maps.effective_variance,
            images.EFFECTIVE_COILS: maps.effective_coils,
        }
        attributes = {WANTED: ",".join(settings.maps), **mask_attribute(volume.model.sampling)}
        return [
            volume.template.image(series, data, **attributes)
            for series, data in outputs.items()
            if data is not None
        ]

    return chain.from_iterable(
        side_by_side(maps_of, volumes, lambda volume: volume.width(context.properties), known.has)
    )
