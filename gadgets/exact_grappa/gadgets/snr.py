"""The `snr` gadget, after the merge: magnitude over noise, where the `maps` setting asks for it."""

from collections.abc import Iterable, Iterator

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.core.arrays import ratio
from exact_grappa.gadgets.gfactor import WANTED
from exact_grappa.mrd.images import IMAGE, NOISE, SNR, Template


def snr(images: Iterable[ismrmrd.Image], context: Context) -> Iterator[ismrmrd.Image]:
    """Pass the images on, and add the SNR map once a volume's image and noise map are both in."""
    halves: dict[int, dict[int, ismrmrd.Image]] = {}
    wanted: list[str] | None = None
    for image in images:
        series = image.image_series_index
        if WANTED in image.meta:
            wanted = image.meta[WANTED].split(",")
        if series != NOISE.number or wanted is None or "noise" in wanted:
            yield image
        if wanted is not None and "snr" not in wanted:
            halves.clear()
        elif series in (IMAGE.number, NOISE.number):
            pair = halves.setdefault(image.image_index, {})
            pair[series] = image
            if len(pair) == 2:
                del halves[image.image_index]
                noise = pair[NOISE.number]
                values = ratio(abs(pair[IMAGE.number].data[0]), noise.data[0])
                yield Template(noise.getHead(), noise.meta).image(SNR, values)
