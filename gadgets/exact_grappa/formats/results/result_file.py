"""Read a result file."""

import re
from contextlib import suppress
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
from exact_grappa.formats.raw.ismrmrd.scan import reading_hdf5
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.images import PREFIX
from exact_grappa.mrd.wire import parse_attributes


@dataclass(frozen=True)
class StoredResult:
    """The content of a result file."""

    xml: bytes
    """Empty if the client that wrote the file kept no header."""
    series: dict[int, list[ismrmrd.Image]]

    def known_faults(self) -> list[Diagnostic]:
        """Return warnings of what the version that made the result got wrong."""
        if not any(
            image.meta.get(PREFIX + "Version") == "1.0.0" and any(image.read_dir)
            for images in self.series.values()
            for image in images
        ):
            return []
        fault = (
            "version 1.0.0 reversed Siemens scans along every axis, so the patient's left and "
            "right are swapped; make the result again from the raw scan"
        )
        with suppress(ExactGrappaError):
            is_siemens = parse_header(self.xml).is_siemens
            return (
                [warning("result-reversed", f"this Siemens result is reversed: {fault}")]
                if is_siemens
                else []
            )
        return [
            warning(
                "result-reversed",
                f"this result has no header to name its vendor, and may be reversed: {fault}",
            )
        ]


def _images(group: h5py.Group) -> list[ismrmrd.Image]:
    stored = group["data"]
    check_limit(
        "the number of voxels in an image", np.prod(stored.shape[1:], dtype=float), MAX_VOXELS
    )
    images = []
    for head, attributes, data in zip(group["header"], group["attributes"], stored, strict=True):
        pixels = data.view(f"c{data.itemsize}") if data.dtype.names else data
        raw = require_fields(np.array([head]), image_header_dtype).tobytes()
        images.append(ismrmrd.Image(raw, meta=parse_attributes(attributes), data=pixels))
    return images


def read_result(path: Path) -> StoredResult:
    """Read every series of a file that `replay`, `send` or another ISMRMRD client wrote."""
    path.open("rb").close()  # A missing file gets the system's own plain message.
    with reading_hdf5(path), h5py.File(path, "r", locking=False) as file:
        # Other clients name a group for each run by its date, so the last one is the newest.
        for name in sorted(file, key=lambda name: (name == "dataset", name), reverse=True):
            if not isinstance(group := file[name], h5py.Group):
                continue
            numbers = [
                int(found[1]) for key in group if (found := re.fullmatch(r"image_(\d+)", key))
            ]
            if numbers:
                xml = bytes(group["xml"][0]) if "xml" in group else b""
                return StoredResult(xml, {n: _images(group[f"image_{n}"]) for n in sorted(numbers)})
    raise ExactGrappaError(
        f"{quoted(path, 300)} holds no images; if it is a raw scan, run `exact-grappa replay` first"
    )
