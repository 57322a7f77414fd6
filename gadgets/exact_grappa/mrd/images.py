"""The images that a chain sends: their series, and what all the images of one volume share."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.mrd.block import head_bytes

ROLE = "GADGETRON_DataRole"
"""The attribute by which Gadgetron and its clients know what an image shows."""
PREFIX = "ExactGrappa_"
"""Begins the name of every attribute that is this package's own."""
PEAK_AND_MEAN = PREFIX + "PeakAndMean"
"""The attribute that holds an image's `PeakAndMean` as it was made."""
Attributes = Mapping[str, str | list[str]]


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


class PeakAndMean(NamedTuple):
    """The largest and the mean magnitude of an image's values.

    Every image records them, so that a reader can tell if a later gadget has changed its values.
    """

    peak: float
    mean: float

    @classmethod
    def of(cls, values: NDArray[Any]) -> "PeakAndMean":
        """Measure real or complex values of any shape."""
        magnitude = abs(values)
        return cls(float(magnitude.max()), float(magnitude.mean(dtype=float)))

    @classmethod
    def recorded(cls, attributes: Mapping[str, Any]) -> "PeakAndMean | None":
        """Return what an image's attributes record, or None if they hold no such record."""
        try:
            peak, mean = map(float, str(attributes.get(PEAK_AND_MEAN)).split())
        except ValueError:
            return None
        return cls(peak, mean)

    def attribute(self) -> dict[str, str]:
        """Return the record. Its four digits are far coarser than the rounding of float32."""
        return {PEAK_AND_MEAN: f"{self.peak:.4g} {self.mean:.4g}"}

    def agrees_with(self, other: "PeakAndMean") -> bool:
        """Say whether both numbers agree within 0.1 %, which is twice the error of a record."""
        return all(math.isclose(a, b, rel_tol=1e-3) for a, b in zip(self, other, strict=True))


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
        record = PeakAndMean.of(data).attribute()
        meta = ismrmrd.Meta({**self.attributes, **attributes, **record, ROLE: series.role})
        image = ismrmrd.Image(self.head, meta=meta, data=np.ascontiguousarray(data)[None])
        image.image_series_index = series.number
        image.image_type = (
            ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(data) else ismrmrd.IMTYPE_MAGNITUDE
        )
        return image


def _element(tag: str, text: object) -> str:
    escaped = html.escape(str(text), quote=False)
    return f"<{tag}>{escaped}</{tag}>" if escaped else f"<{tag} />"


def _attribute_xml(attributes: Mapping[str, Any]) -> bytes:
    """Write what `ismrmrd.Meta.serialize` does. That is too slow for a series of small images."""
    if not attributes:
        return b""
    parts = ["<?xml version='1.0' encoding='UTF-8'?>\n<ismrmrdMeta>"]
    for name, stored in attributes.items():
        values = stored if isinstance(stored, list) else [stored]
        parts += ["<meta>", _element("name", name)]
        parts += [_element("value", value) for value in values]
        parts.append("</meta>")
    parts.append("</ismrmrdMeta>")
    return "".join(parts).encode(errors="xmlcharrefreplace")


def image_parts(image: ismrmrd.Image) -> tuple[bytes, bytes]:
    """Return the header and the attributes of an image as the bytes that are stored and sent."""
    xml = _attribute_xml(image.meta)
    head = ismrmrd.ImageHeader.from_buffer_copy(head_bytes(image))
    head.attribute_string_len = len(xml)
    return bytes(head), xml
