"""The images that a chain sends."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.assembly.volume import Volume
from exact_grappa.mrd.block import head_bytes

ROLE = "GADGETRON_DataRole"
PREFIX = "ExactGrappa_"
Attributes = Mapping[str, str | list[str]]
_MOST_KEPT_TEXT = 2048


class Series(NamedTuple):
    """An output series."""

    number: int
    role: str
    name: str


IMAGE = Series(1, "Image", "image")
GFACTOR = Series(20, "Gfactor", "gfactor")
SNR = Series(300, "SNR_MAP", "snr")
NOISE = Series(400, "STD_MAP", "noise")
EFFECTIVE_VARIANCE = Series(410, "EFFECTIVE_VARIANCE_MAP", "effective_variance")
EFFECTIVE_COILS = Series(420, "EFFECTIVE_COILS_MAP", "effective_coils")
SERIES = {
    series.number: series
    for series in (IMAGE, GFACTOR, SNR, NOISE, EFFECTIVE_VARIANCE, EFFECTIVE_COILS)
}


@dataclass(frozen=True, eq=False)
class Template:
    """What all images of one volume share."""

    head: ismrmrd.ImageHeader
    """Its matrix_size is that of the images, and its image_index counts the volumes from 1."""
    attributes: Attributes

    @classmethod
    def of(cls, volume: Volume, index: int, attributes: Attributes) -> "Template":
        """Take the counters, position, directions and field of view of a volume."""
        head = ismrmrd.ImageHeader.from_acquisition(
            volume.head,
            version=1,
            average=0,
            channels=1,
            matrix_size=volume.geometry.shape[::-1],
            field_of_view=volume.geometry.fov[::-1],
            image_index=index % 2**16,
        )
        return cls(head, attributes)

    def image(self, series: Series, data: NDArray[Any], **attributes: str) -> ismrmrd.Image:
        """Return (z, y, x) data as an image. Voxels outside the encoded field of view are 0."""
        shape = tuple(self.head.matrix_size)[::-1]
        if data.shape != shape:
            margins = [
                (size // 2 - have // 2, size - have - (size // 2 - have // 2))
                for size, have in zip(shape, data.shape, strict=True)
            ]
            data = np.pad(data, margins)
        meta = ismrmrd.Meta({**self.attributes, **attributes, ROLE: series.role})
        image = ismrmrd.Image(self.head, meta=meta, data=np.ascontiguousarray(data)[None])
        image.image_series_index = series.number
        image.image_type = (
            ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(data) else ismrmrd.IMTYPE_MAGNITUDE
        )
        return image


@lru_cache(1024)
def _attribute_text(items: tuple[tuple[str, str | tuple[str, ...]], ...]) -> bytes:
    """Repetitions have the same attributes, and ElementTree is slow to write them."""
    meta = {name: value if isinstance(value, str) else list(value) for name, value in items}
    return str(ismrmrd.Meta(meta).serialize()).encode()


def image_parts(image: ismrmrd.Image) -> tuple[bytes, bytes]:
    """Return an image's header and attributes as they are stored and sent."""
    items = tuple(
        (name, tuple(map(str, value)) if isinstance(value, list) else str(value))
        for name, value in image.meta.items()
    )
    small = len(repr(items)) < _MOST_KEPT_TEXT
    text = (_attribute_text if small else _attribute_text.__wrapped__)(items)
    head = ismrmrd.ImageHeader.from_buffer_copy(head_bytes(image))
    head.attribute_string_len = len(text)
    return bytes(head), text
