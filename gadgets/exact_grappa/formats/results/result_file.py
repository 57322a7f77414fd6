"""Read a result file: the ISMRMRD HDF5 file of a scan's images and maps.

`report`, `export` and the Python API all start here. The file may come from another ISMRMRD
client, so nothing is assumed about its series but their layout in HDF5.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import image_header_dtype
from numpy.lib.recfunctions import require_fields

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_VOXELS, check_limit
from exact_grappa.formats.hdf5_checks import checked
from exact_grappa.formats.hdf5_rows import GROUP
from exact_grappa.formats.raw.ismrmrd.scan import reading_hdf5
from exact_grappa.formats.results.changed_values import changed_values
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.images import PREFIX
from exact_grappa.mrd.wire import parse_attributes


@dataclass(frozen=True)
class StoredResult:
    """The content of a result file.

    Attributes:
        xml: The scan's ISMRMRD header. It is empty if the client that wrote the file kept none.
        series: The images of each series in the order in which they were written, by ascending
            series number.
    """

    xml: bytes
    series: dict[int, list[ismrmrd.Image]]

    def known_faults(self) -> list[Diagnostic]:
        """Return warnings of what a later gadget, or the version that made it, did to a result."""
        return [*self._reversal(), *changed_values(self.series)]

    def _reversal(self) -> list[Diagnostic]:
        if not self._has_oriented_images_of("1.0.0"):
            return []
        try:
            if not parse_header(self.xml).is_siemens:
                return []
            finding = "this Siemens result is reversed"
        except ExactGrappaError:
            finding = "this result has no header to name its vendor, and may be reversed"
        cause = (
            "version 1.0.0 reversed Siemens scans along every axis, so the patient's left and "
            "right are swapped; make the result again from the raw scan"
        )
        return [warning("result-reversed", f"{finding}: {cause}")]

    def _has_oriented_images_of(self, version: str) -> bool:
        """Say whether that version made an image that states its directions in the patient."""
        return any(
            image.meta.get(PREFIX + "Version") == version and any(image.read_dir)
            for images in self.series.values()
            for image in images
        )


def read_stored_result(path: Path) -> StoredResult:
    """Read every series of a file that `replay`, `send` or another ISMRMRD client wrote.

    Raises:
        ExactGrappaError: The file is damaged, or holds no images.
        OSError: The file cannot be opened.
    """
    path.open("rb").close()  # A missing file gets the system's own plain message, not HDF5's.
    with reading_hdf5(path), h5py.File(path, "r", locking=False) as file:
        # The default group goes first. Other clients name a group for each run by its date, so
        # descending names put the newest run next.
        for name in sorted(file, key=lambda name: (name == GROUP, name), reverse=True):
            group = file[name]
            if not isinstance(group, h5py.Group):
                continue
            numbers = _series_numbers(group)
            if numbers:
                xml = bytes(checked(group["xml"])[0]) if "xml" in group else b""
                series = {number: _read_series(group[f"image_{number}"]) for number in numbers}
                return StoredResult(xml, series)
    raise ExactGrappaError(
        f"{quoted(path, 300)} holds no images; if it is a raw scan, run `exact-grappa replay` first"
    )


def _series_numbers(group: h5py.Group) -> list[int]:
    matches = (re.fullmatch(r"image_(\d+)", name) for name in group)
    return sorted(int(match[1]) for match in matches if match)


def _read_series(group: h5py.Group) -> list[ismrmrd.Image]:
    stored = group["data"]  # (image, channel, z, y, x)
    voxels = np.prod(stored.shape[1:], dtype=float)
    check_limit("the number of voxels in an image", voxels, MAX_VOXELS)
    images = []
    columns = [checked(group[name]) for name in ("header", "attributes", "data")]
    for header, attributes, data in zip(*columns, strict=True):
        # HDF5 holds a complex number as a record of its two parts.
        pixels = data.view(f"c{data.itemsize}") if data.dtype.names else data
        # Writers pad the header's record differently, so its fields are matched by name.
        header_bytes = require_fields(np.array([header]), image_header_dtype).tobytes()
        images.append(ismrmrd.Image(header_bytes, meta=parse_attributes(attributes), data=pixels))
    return images
