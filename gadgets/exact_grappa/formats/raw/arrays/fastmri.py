"""Read a fastMRI file as a scan (Zbontar et al., arXiv 1811.08839).

Such a file is HDF5. It has the centred 2D k-space of each slice in `kspace`, the ISMRMRD header of
the original scan in `ismrmrd_header`, and perhaps a `mask` of the phase-encoding lines. The array
is padded with zeros along y, so the header's encoding is rewritten here to describe the array.

The lines state no directions. So they are never conjugated, although the header names Siemens.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.arrays.array_scan import (
    MOST_INFLATION,
    Index,
    StoredArray,
    imaging_lines,
    is_complex,
    read_noise_array,
)
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import (
    KY,
    elements,
    encoding,
    header_xml,
    sections_without_noise,
)
from exact_grappa.formats.raw.ismrmrd.scan import reading_hdf5
from exact_grappa.formats.raw.ismrmrd.scan_groups import parse_stored_header
from exact_grappa.mrd.header import Encoding, Limit, ScanHeader, Space, parse_header

_AXES_BY_RANK = {3: ("slice", "x", "y"), 4: ("slice", "coil", "x", "y")}
"""The axes of `kspace` in the single-coil and the multi-coil files."""


def is_fastmri(file: h5py.File) -> bool:
    """Say whether an HDF5 file has the two datasets that every fastMRI file has."""
    return all(isinstance(file.get(name), h5py.Dataset) for name in ("kspace", "ismrmrd_header"))


def read_fastmri(path: Path, file: h5py.File, as_noise: bool) -> Scan:
    """Return the scan in a fastMRI file.

    Args:
        path: The file's path, for error messages.
        file: The file, which must stay open while the scan is read.
        as_noise: Whether to take all the samples as noise.
    """
    kspace = _kspace(path, file)
    if as_noise:
        return read_noise_array(kspace)
    kspace.check()
    original = parse_stored_header(file["ismrmrd_header"])
    if not original.encodings:
        raise ExactGrappaError(f"the header of {kspace.name} has no encoding with a matrixSize")
    rows = _unpadded_rows(original.encodings[0], kspace)
    line_count = kspace.size("slice") * int(rows.sum())
    return Scan(_header(original, kspace, rows), imaging_lines(kspace, rows), line_count)


def _kspace(path: Path, file: h5py.File) -> StoredArray:
    """Check the k-space, and return it unread. Lines outside the file's mask read as zeros."""
    stored, label = file["kspace"], quoted(path, 300)
    if stored.ndim not in _AXES_BY_RANK or not is_complex(stored.dtype):
        raise ExactGrappaError(
            f"in {label}, kspace is {quoted(stored.dtype)} of shape {stored.shape}; fastMRI's is "
            "complex, and (slice, coil, readout, phase) or (slice, readout, phase)"
        )
    if stored.nbytes > MOST_INFLATION * stored.id.get_storage_size():
        raise ExactGrappaError(f"{label} lists more k-space than it stores")
    mask = file.get("mask")
    if mask is not None and (mask.size != stored.shape[-1] or mask.dtype.kind not in "biuf"):
        raise ExactGrappaError(f"in {label}, mask must have one number for each phase line")

    def read(index: Index) -> NDArray[Any]:
        with reading_hdf5(path):
            samples = stored[index]
            if mask is not None:
                samples[..., np.ravel(mask[()]) == 0] = 0
        return samples

    return StoredArray(label, stored.shape, _AXES_BY_RANK[stored.ndim], read)


def _unpadded_rows(original: Encoding, kspace: StoredArray) -> Bools:
    """Mark the phase-encoding lines that are not padding, (y,). They are one unbroken range."""
    _, limit = original.limits
    y = np.arange(kspace.size("y"))
    centre = len(y) // 2
    if limit is None or not limit.centre or limit.minimum >= limit.maximum:
        return np.ones(len(y), bool)
    original_counter = y - centre + limit.centre
    within_limits = (original_counter >= limit.minimum) & (original_counter <= limit.maximum)
    # The limits may be wrong, so a line that has samples is kept in any case.
    _, first_slice = next(kspace.planes())
    used = np.flatnonzero(within_limits | first_slice.any(axis=(1, 2)))
    return (y >= used.min(initial=centre)) & (y <= used.max(initial=centre))


def _header(original: ScanHeader, kspace: StoredArray, rows: Bools) -> ScanHeader:
    """Return the original header with an encoding that describes these rows of the array."""
    original_encoding = original.encodings[0]
    used = np.flatnonzero(rows).tolist()
    limits = kspace.limits() | {KY: Limit(min(used), max(used), centre=len(rows) // 2)}
    encoded = Space(kspace.matrix, original_encoding.encoded.fov)
    recon = _recon_space(original_encoding.recon, encoded)
    rewritten = encoding(encoded, recon, limits, original_encoding.trajectory)
    sections = sections_without_noise(original.xml)
    for section in sections:
        if section.tag == "encoding":
            section[:] = elements(rewritten)
    return parse_header(header_xml(sections))


def _recon_space(stated: Space, encoded: Space) -> Space:
    """Return the stated matrix, with the field of view that makes the image a plain crop.

    fastMRI crops its images to the reconstructed matrix. The stated fields of view are a line or
    so off that, and would ask for an interpolation.
    """
    _, rows, columns = stated.matrix
    _, encoded_rows, encoded_columns = encoded.matrix
    matrix = (1, rows, columns)
    if rows > encoded_rows or columns > encoded_columns:  # No crop can give this matrix.
        return Space(matrix, stated.fov)
    thickness, _, _ = stated.fov
    _, fov_y, fov_x = encoded.fov
    return Space(
        matrix, (thickness, fov_y * rows / encoded_rows, fov_x * columns / encoded_columns)
    )
