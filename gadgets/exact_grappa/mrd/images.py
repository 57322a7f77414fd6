"""The images that a chain sends: their series, and what all the images of one volume share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.mrd.block import head_bytes

ROLE = "GADGETRON_DataRole"
"""The attribute by which Gadgetron and its clients know what an image shows."""
PREFIX = "ExactGrappa_"
"""Begins the name of every attribute that is this package's own."""
Attributes = Mapping[str, str | list[str]]

_LONGEST_REMEMBERED_ATTRIBUTES = 2048
"""Longer attribute text is not kept for reuse, so that the table of texts stays small."""


class Series(NamedTuple):
    """An output series: its `image_series_index`, its `ROLE`, and its name in Python and files."""

    number: int
    role: str
    name: str


IMAGE = Series(1, "Image", "image")
GFACTOR = Series(20, "Gfactor", "gfactor")
SNR = Series(300, "SNR_MAP", "snr")
NOISE = Series(400, "STD_MAP", "noise")
EFFECTIVE_VARIANCE = Series(410, "EFFECTIVE_VARIANCE_MAP", "effective_variance")
EFFECTIVE_COILS = Series(420, "EFFECTIVE_COILS_MAP", "effective_coils")
RESPONSE = Series(430, "Response", "response")
SERIES = {
    series.number: series
    for series in (IMAGE, GFACTOR, SNR, NOISE, EFFECTIVE_VARIANCE, EFFECTIVE_COILS, RESPONSE)
}


@dataclass(frozen=True, eq=False)
class Template:
    """What the image and the maps of one volume share.

    Attributes:
        head: Their header. Its image_index counts the volumes of the scan from 1.
        attributes: How the volume was reconstructed.
    """

    head: ismrmrd.ImageHeader
    attributes: Attributes

    def image(self, series: Series, data: NDArray[Any], **attributes: str) -> ismrmrd.Image:
        """Return (z, y, x) data as an image of a series, with any further attributes.

        Where the header's matrix is larger than the data, the voxels around them are 0.
        """
        shape = tuple(self.head.matrix_size)[::-1]
        if data.shape != shape:
            before = np.array(shape) // 2 - np.array(data.shape) // 2
            after = np.subtract(shape, data.shape) - before
            data = np.pad(data, np.column_stack([before, after]))
        meta = ismrmrd.Meta({**self.attributes, **attributes, ROLE: series.role})
        image = ismrmrd.Image(self.head, meta=meta, data=np.ascontiguousarray(data)[None])
        image.image_series_index = series.number
        image.image_type = (
            ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(data) else ismrmrd.IMTYPE_MAGNITUDE
        )
        return image


_AttributeItems = tuple[tuple[str, str | tuple[str, ...]], ...]


def _attribute_xml(items: _AttributeItems) -> bytes:
    meta = {name: value if isinstance(value, str) else list(value) for name, value in items}
    return str(ismrmrd.Meta(meta).serialize()).encode()


_remembered_attribute_xml = lru_cache(1024)(_attribute_xml)
"""The repetitions of a slice have the same attributes, and writing XML is slow."""


def image_parts(image: ismrmrd.Image) -> tuple[bytes, bytes]:
    """Return the header and the attributes of an image as the bytes that are stored and sent."""
    items = tuple(
        (name, tuple(map(str, value)) if isinstance(value, list) else str(value))
        for name, value in image.meta.items()
    )
    is_short = len(repr(items)) < _LONGEST_REMEMBERED_ATTRIBUTES
    xml = _remembered_attribute_xml(items) if is_short else _attribute_xml(items)
    head = ismrmrd.ImageHeader.from_buffer_copy(head_bytes(image))
    head.attribute_string_len = len(xml)
    return bytes(head), xml
