"""Read a fastMRI file as a scan (Zbontar et al., arXiv 1811.08839).

Such a file is HDF5. It has the centred 2D k-space of each slice in `kspace`, the ISMRMRD header of
the original scan in `ismrmrd_header`, and perhaps a `mask` of the phase-encoding lines. The array
is padded with zeros along y, so the header's encoding is rewritten here to describe the array.

The prostate files have a first axis of averages, and a separate ACS in `calibration_data`.

The lines state no directions. So they are never conjugated, although the header names Siemens.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.arrays.array_checks import has_nonzero, volume_with_samples
from exact_grappa.formats.raw.arrays.array_scan import (
    SEPARATE_CALIBRATION,
    array_scan,
    read_noise_array,
)
from exact_grappa.formats.raw.arrays.hdf5_arrays import check_storage
from exact_grappa.formats.raw.arrays.stored_array import Index, StoredArray, is_complex
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import (
    KY,
    elements,
    encoding,
    sections_without_noise,
)
from exact_grappa.formats.raw.ismrmrd.scan import reading_hdf5
from exact_grappa.formats.raw.ismrmrd.scan_groups import parse_stored_header
from exact_grappa.mrd.header import Encoding, Limit, ScanHeader, Space
from exact_grappa.mrd.stored_zeros import ZeroLines

_AXES_BY_RANK = {
    3: ("slice", "x", "y"),
    4: ("slice", "coil", "x", "y"),
    5: ("average", "slice", "coil", "x", "y"),
}
"""The axes of `kspace` in the single-coil, the multi-coil and the prostate files."""


def is_fastmri(file: h5py.File) -> bool:
    """Say whether an HDF5 file has the two datasets that every fastMRI file has."""
    return all(isinstance(file.get(name), h5py.Dataset) for name in ("kspace", "ismrmrd_header"))


def read_fastmri(
    path: Path, file: h5py.File, as_noise: bool, acs: StoredArray | None = None
) -> Scan:
    """Return the scan in a fastMRI file.

    Args:
        path: The file's path, for error messages.
        file: The file, which must stay open while the scan is read.
        as_noise: Whether to take all the samples as noise.
        acs: Calibration lines to use in place of any that the file has.
    """
    kspace = _stored_array(path, file, "kspace")
    if as_noise:
        return read_noise_array(kspace)
    kspace.check()
    check_storage(file["ismrmrd_header"])
    original = parse_stored_header(file["ismrmrd_header"])
    if not original.encodings:
        raise ExactGrappaError(f"the header of {kspace.name} has no encoding with a matrixSize")
    if original.is_epi:  # The diffusion files keep their b-values and directions along this axis.
        axes = tuple("repetition" if axis == "average" else axis for axis in kspace.axes)
        kspace = replace(kspace, axes=axes)
    if acs is None and "calibration_data" in file:
        acs = _stored_array(path, file, "calibration_data")

    mask = _mask(file, kspace)
    if mask is not None:
        kspace = _masked(kspace, mask)
    rows = _unpadded_rows(original.encodings[0], kspace)
    covered, zero_lines = rows, ZeroLines.SKIPPED
    if mask is not None:
        rows, zero_lines = rows & mask, ZeroLines.ACQUIRED
        if not rows.any():
            raise ExactGrappaError(f"in {kspace.name}, mask marks no line within the limits")
        covered = _without_margins(covered, rows)
    sections = _sections(original, kspace, covered, has_acs=acs is not None)
    warnings = _ramp_warnings(original.encodings[0])
    return array_scan(kspace, sections, _swap_advice, acs, rows, zero_lines, warnings)


def _swap_advice(axis: str) -> str:
    if axis == "z":
        return "store this ky-kz plane as a bare array, and convert it with --axes coil,z,y"
    return "in a fastMRI file the last two axes must be (readout, phase), so exchange them"


def _stored_array(path: Path, file: h5py.File, name: str) -> StoredArray:
    """Check the k-space or the calibration lines, and return them unread."""
    stored, label = file[name], quoted(path, 300)
    if stored.ndim not in _AXES_BY_RANK or not is_complex(stored.dtype):
        raise ExactGrappaError(
            f"in {label}, {name} is {quoted(stored.dtype)} of shape {stored.shape}; fastMRI's is "
            "complex, and (slice, coil, readout, phase), perhaps without coil or after average"
        )
    check_storage(stored)

    def read(index: Index) -> NDArray[Any]:
        with reading_hdf5(path):
            return stored[index]

    return StoredArray(label, stored.shape, _AXES_BY_RANK[stored.ndim], read)


def _mask(file: h5py.File, kspace: StoredArray) -> Bools | None:
    """Return the (y,) lines that the file marks as acquired, if it has a mask."""
    mask = file.get("mask")
    if mask is None:
        return None
    if mask.size != kspace.size("y") or mask.dtype.kind not in "biuf":
        raise ExactGrappaError(f"in {kspace.name}, mask must have one number for each phase line")
    check_storage(mask)
    return np.ravel(mask[()]) != 0


def _masked(kspace: StoredArray, mask: Bools) -> StoredArray:
    """Return k-space whose lines outside the (y,) mask read as zeros, whatever they hold."""

    def read(index: Index) -> NDArray[Any]:
        samples = kspace.read(index)
        samples[..., ~mask] = 0
        return samples

    return replace(kspace, read=read)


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
    volume = volume_with_samples(kspace)
    has_samples = np.zeros(len(y), bool) if volume is None else has_nonzero(volume)[0]
    used = np.flatnonzero(within_limits | has_samples)
    return (y >= used.min(initial=centre)) & (y <= used.max(initial=centre))


def _without_margins(covered: Bools, acquired: Bools) -> Bools:
    """Take from the (y,) covered lines any margin that is wider than the gaps of the mask.

    Such a margin is partial Fourier or a reduced resolution, and is not to be filled.
    """
    lines, y = np.flatnonzero(acquired), np.arange(len(covered))
    widest_step = np.diff(lines).max(initial=1)
    if covered[y <= lines[0] - widest_step].any():
        covered = covered & (y >= lines[0])
    if covered[y >= lines[-1] + widest_step].any():
        covered = covered & (y <= lines[-1])
    return covered


def _ramp_warnings(original: Encoding) -> list[Diagnostic]:
    if dict(original.timing).get("rampUpTime", 0) <= 0:
        return []
    text = (
        "the header describes an EPI readout with gradient ramps, but a fastMRI file is not "
        "regridded; if it was sampled on the ramps, the image is distorted along x"
    )
    return [warning("ramps-not-regridded", text)]


def _sections(
    original: ScanHeader, kspace: StoredArray, covered: Bools, has_acs: bool
) -> list[Element]:
    """Return the original header's sections, with an encoding for the (y,) covered lines."""
    original_encoding = original.encodings[0]
    used = np.flatnonzero(covered).tolist()
    limits = kspace.limits() | {KY: Limit(min(used), max(used), centre=len(covered) // 2)}
    encoded = Space(kspace.matrix, original_encoding.encoded.fov)
    recon = original_encoding.recon
    is_prostate = len(kspace.axes) == max(_AXES_BY_RANK)
    if is_prostate:  # It is not padded to square voxels, so no plain crop gives the stated image.
        recon = Space((1, *recon.matrix[1:]), recon.fov)
    else:
        recon = _recon_space(recon, encoded)
    rewritten = encoding(encoded, recon, limits, original_encoding.trajectory)
    sections = sections_without_noise(original.xml)
    for section in sections:
        if section.tag == "encoding":
            section[:] = elements(rewritten | (SEPARATE_CALIBRATION if has_acs else {}))
    return sections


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
