"""fastMRI files (Zbontar et al., arXiv 1811.08839): centred k-space, and an ISMRMRD header."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.arrays.array_scan import (
    MOST_INFLATION,
    Index,
    StoredArray,
    is_complex,
    read_noise_array,
)
from exact_grappa.formats.raw.header_xml import (
    KY,
    elements,
    encoding,
    header_xml,
    sections_without_noise,
)
from exact_grappa.formats.raw.ismrmrd.scan import Contents, reading_hdf5
from exact_grappa.mrd.header import Encoding, Limit, ScanHeader, Space, parse_header

_AXES = {3: ("slice", "x", "y"), 4: ("slice", "coil", "x", "y")}


def is_fastmri(file: h5py.File) -> bool:
    """Say whether a file has the two arrays of that format."""
    return all(isinstance(file.get(name), h5py.Dataset) for name in ("kspace", "ismrmrd_header"))


def _stated_header(stored: h5py.Dataset, name: str) -> ScanHeader:
    check_limit("the size of the ISMRMRD header in bytes", stored.nbytes, MAX_XML_BYTES)
    text = np.ravel(stored[()])[0] if stored.shape else stored[()]
    header = parse_header(text.encode(errors="replace") if isinstance(text, str) else bytes(text))
    if not header.encodings:
        raise ExactGrappaError(f"the header of {name} has no encoding with a matrixSize")
    return header


def _kspace(path: Path, file: h5py.File) -> StoredArray:
    stored, name = file["kspace"], quoted(path, 300)
    if stored.ndim not in _AXES or not is_complex(stored.dtype):
        raise ExactGrappaError(
            f"in {name}, kspace is {quoted(stored.dtype)} of shape {stored.shape}; fastMRI's is "
            "complex, and (slice, coil, readout, phase) or (slice, readout, phase)"
        )
    if stored.nbytes > MOST_INFLATION * stored.id.get_storage_size():
        raise ExactGrappaError(f"{name} lists more k-space than it stores")
    mask = file.get("mask")
    if mask is not None and (mask.size != stored.shape[-1] or mask.dtype.kind not in "biuf"):
        raise ExactGrappaError(f"in {name}, mask must have one number for each phase line")

    def read(at: Index) -> NDArray[Any]:
        with reading_hdf5(path):
            samples = stored[at]
            if mask is not None:
                samples[..., np.ravel(mask[()]) == 0] = 0
        return samples

    return StoredArray(name, stored.shape, _AXES[stored.ndim], read)


def _spaces(stated: Encoding, matrix: tuple[int, ...]) -> tuple[Space, Space]:
    """Return the encoded and the reconstructed space.

    fastMRI crops its images to the reconstructed matrix. The stated fields of view are a line or
    so off that, and would ask for an interpolation.
    """
    encoded, size = Space(matrix, stated.encoded.fov), (1, *stated.recon.matrix[1:])
    if any(wanted > stored for wanted, stored in zip(size, matrix, strict=True)):
        return encoded, Space(size, stated.recon.fov)
    _, y, x = (fov * n / whole for fov, n, whole in zip(encoded.fov, size, matrix, strict=True))
    return encoded, Space(size, (stated.recon.fov[0], y, x))


def _unpadded(stated: Encoding, kspace: StoredArray) -> Bools:
    """Mark the phase lines that are not padding, (y,)."""
    limit, y = stated.limits[1], np.arange(kspace.size("y"))
    if not (limit and limit.centre and limit.minimum < limit.maximum):
        return np.ones(len(y), bool)
    counters = y - len(y) // 2 + limit.centre
    inside = (counters >= limit.minimum) & (counters <= limit.maximum)
    # Samples outweigh limits that are wrong.
    used = np.flatnonzero(inside | next(kspace.planes())[1].any(axis=(1, 2)))
    return (y >= used.min(initial=len(y) // 2)) & (y <= used.max(initial=len(y) // 2))


def read_fastmri(path: Path, file: h5py.File, as_noise: bool) -> Contents:
    """Begin to read an open file. Its lines have no directions, so they are never conjugated."""
    kspace = _kspace(path, file)
    if as_noise:
        return read_noise_array(kspace)
    kspace.check()
    header = _stated_header(file["ismrmrd_header"], kspace.name)
    stated = header.encodings[0]
    sent = _unpadded(stated, kspace)
    first, last = np.flatnonzero(sent)[[0, -1]].tolist()
    limits = kspace.limits() | {KY: Limit(first, last, len(sent) // 2)}
    own = encoding(*_spaces(stated, kspace.matrix), limits, stated.trajectory)
    sections = sections_without_noise(header.xml)
    for section in sections:
        if section.tag == "encoding":
            section[:] = elements(own)
    count = kspace.size("slice") * int(sent.sum())
    return parse_header(header_xml(sections)), kspace.lines(sent), count
