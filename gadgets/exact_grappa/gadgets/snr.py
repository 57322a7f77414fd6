"""The `snr` gadget: the image's magnitude over the noise map, if the setting `maps` asks for it.

It needs the output of both `reconstruct` and `gfactor`, so it stands after their merge. The merge
has no fixed order, and either of a volume's two images may come first.
"""

from collections.abc import Iterable, Iterator

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import warning
from exact_grappa.core.arrays import safe_divide
from exact_grappa.gadgets.gfactor import MAPS_ATTRIBUTE
from exact_grappa.mrd.images import IMAGE, NOISE, SNR, Template

_MOST_BYTES_BEFORE_MAPS = 2**28
"""The memory for images that come before the first map. Gadgetron does not tell a gadget whether
the chain has `gfactor`, so past this the chain is taken to have none. It is 7,000 images of
96 x 96, far more than `reconstruct` makes while `gfactor` works on its first volume."""
_FEWEST_IMAGES_BEFORE_MAPS = 8
"""So many images may come before the first map, however large they are."""


def snr(images: Iterable[ismrmrd.Image], context: Context) -> Iterator[ismrmrd.Image]:
    """Pass the images on, and add a volume's SNR map once its image and noise map have both come.

    The value of `maps` is read from an attribute of the maps, so it is unknown until the first map
    comes. A noise map that was computed only for the SNR is not passed on.
    """
    # By the volume's index and then by series: the images that wait for their partner.
    waiting: dict[int, dict[int, ismrmrd.Image]] = {}
    wanted_maps: list[str] | None = None
    gave_up = False
    for image in images:
        series = image.image_series_index
        if MAPS_ATTRIBUTE in image.meta:
            wanted_maps = image.meta[MAPS_ATTRIBUTE].split(",")
        if series != NOISE.number or _may_be_wanted("noise", wanted_maps):
            yield image
        if not _may_be_wanted("snr", wanted_maps):
            waiting.clear()
        elif gave_up and wanted_maps is not None:
            text = "no SNR map is made: the images came too far ahead of their noise maps"
            context.diagnostics.add(warning("snr-left-out", text))
        elif gave_up or (wanted_maps is None and _is_too_many(len(waiting), image)):
            gave_up = True
            waiting.clear()
        elif series in (IMAGE.number, NOISE.number):
            pair = waiting.setdefault(image.image_index, {})
            pair[series] = image
            if len(pair) == 2:
                del waiting[image.image_index]
                yield _snr_map(pair[IMAGE.number], pair[NOISE.number])


def _is_too_many(count: int, image: ismrmrd.Image) -> bool:
    """Say whether `count` images like this one are more than can come before the first map."""
    nbytes: int = count * image.data.nbytes
    return count >= _FEWEST_IMAGES_BEFORE_MAPS and nbytes >= _MOST_BYTES_BEFORE_MAPS


def _may_be_wanted(name: str, wanted_maps: list[str] | None) -> bool:
    return wanted_maps is None or name in wanted_maps


def _snr_map(image: ismrmrd.Image, noise: ismrmrd.Image) -> ismrmrd.Image:
    """Return |image| / noise, with the header and the attributes of the noise map."""
    values = safe_divide(abs(image.data[0]), noise.data[0])
    return Template(noise.getHead(), noise.meta).image(SNR, values)
