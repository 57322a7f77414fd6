"""Write the images that leave a chain as an ISMRMRD HDF5 file: the last step of a scan.

Each series is a group `image_<series>` with the datasets `header`, `attributes` and `data`, which
have one row for each image.

A warning can come after the scan's last image, as when the last volume is left out. It must still
reach the file. So the header and attributes of each series' latest image are held back, until
another image follows or the file is closed. Pixels are never held back.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import image_header_dtype

from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.hdf5_rows import Rows, row_writer
from exact_grappa.mrd.attributes.scan_warnings import stored_warnings, with_warnings
from exact_grappa.mrd.images import image_parts

_TEXT = h5py.string_dtype()
_MOST_REMEMBERED_WARNINGS = 2**16
"""Bounds the memory that a hostile server's images can take in `send`. A warning past this number
is at worst stored twice."""


@contextmanager
def result_writer(
    path: Path, xml: bytes, diagnostics: ScanDiagnostics | None = None
) -> Iterator[Callable[[ismrmrd.Image], None]]:
    """Give a function that appends an image to its series in a new result file.

    Args:
        path: The file to create.
        xml: The scan's ISMRMRD header.
        diagnostics: The scan's collector. When the file is closed, each of its warnings that no
            image carries is added to the attributes of the last image of every series.
    """
    with row_writer(path, xml, raw=False) as append_rows:
        writer = _ImageWriter(append_rows)
        try:
            yield writer.append
        finally:
            writer.finish(diagnostics.warnings if diagnostics else ())


@dataclass(frozen=True)
class _Description:
    """An image without its pixels: its header and attributes as stored, and the latter parsed."""

    head: bytes
    text: bytes
    attributes: dict[str, Any]

    def with_warnings(self, added: Sequence[Diagnostic]) -> "_Description":
        attributes = with_warnings(self.attributes, added)
        text = str(ismrmrd.Meta(attributes).serialize()).encode()
        head = ismrmrd.ImageHeader.from_buffer_copy(self.head)
        head.attribute_string_len = len(text)
        return _Description(bytes(head), text, attributes)

    def rows(self, series: int) -> Rows:
        return {
            f"image_{series}/header": np.frombuffer(self.head, image_header_dtype),
            f"image_{series}/attributes": np.array([self.text], _TEXT),
        }


class _ImageWriter:
    """Turns images into rows, and holds back the description of each series' latest image."""

    def __init__(self, append_rows: Callable[[Rows, int], None]) -> None:
        self._append_rows = append_rows
        self._shape_and_type: dict[int, object] = {}
        self._held_back: dict[int, _Description] = {}
        self._carried: set[int] = set()
        """The hash of the sentence of each warning that some image carries."""

    def append(self, image: ismrmrd.Image) -> None:
        series, pixels = image.image_series_index, np.ascontiguousarray(image.data)
        shape_and_type = pixels.shape, pixels.dtype
        if self._shape_and_type.setdefault(series, shape_and_type) != shape_and_type:
            raise ExactGrappaError(f"the images of series {series} differ in shape or type")
        if np.iscomplexobj(pixels):  # ISMRMRD stores a complex number as a pair of named fields.
            pixels = pixels.view([(part, pixels.real.dtype) for part in ("real", "imag")])
        if len(self._carried) < _MOST_REMEMBERED_WARNINGS:
            self._carried.update(hash(str(warning)) for warning in stored_warnings(image.meta))

        rows, size = {f"image_{series}/data": pixels[None]}, pixels.nbytes
        previous = self._held_back.get(series)
        if previous:
            rows |= previous.rows(series)
            size += len(previous.text)
        self._held_back[series] = _Description(*image_parts(image), dict(image.meta))
        self._append_rows(rows, size)

    def finish(self, warnings: Sequence[Diagnostic]) -> None:
        """Write what was held back, with those of the scan's `warnings` that no image carries."""
        missing = [warning for warning in warnings if hash(str(warning)) not in self._carried]
        for series, held_back in self._held_back.items():
            last = held_back.with_warnings(missing) if missing else held_back
            self._append_rows(last.rows(series), len(last.text))
