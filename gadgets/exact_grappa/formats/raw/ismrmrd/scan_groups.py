"""Decide which group of an ISMRMRD HDF5 file holds the scan, and which holds its noise.

Most files have one group, named `dataset`. A converted Siemens file may have one for each of its
measurements, such as a coil adjustment with the noise lines and then the scan itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import h5py
import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.formats.hdf5_checks import CheckedDataset
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import ScanHeader, parse_header

_USUAL_GROUP = "dataset"
_OPENING_STEP_ROWS = 256
"""The rows read at a time in looking for a group's first imaging line. Noise lines that come after
the step with that line are not counted."""


def parse_stored_header(stored: h5py.Dataset) -> ScanHeader:
    """Parse an XML header that is stored as a string, or as an array of one string."""
    check_limit("the size of the ISMRMRD header in bytes", stored.nbytes, MAX_XML_BYTES)
    CheckedDataset(stored).check_rows()
    text = np.ravel(stored[()])[0] if stored.shape else stored[()]
    return parse_header(text.encode(errors="replace") if isinstance(text, str) else bytes(text))


class _Opening(NamedTuple):
    """What a group holds, as far as its first imaging lines."""

    noise_samples: int
    has_imaging_lines: bool


@dataclass(eq=False)
class MeasurementGroup:
    """An HDF5 group that has a header and a table of lines. Each is read when first needed."""

    name: str
    group: h5py.Group

    @cached_property
    def header(self) -> ScanHeader:
        """The parsed XML header."""
        stored = self.group["xml"]
        if stored.size != 1:
            raise ExactGrappaError(f"the file has {stored.size} XML headers, where one belongs")
        return parse_stored_header(stored)

    @cached_property
    def table(self) -> h5py.Dataset:
        """The table of acquisitions, with one row for each line."""
        stored = self.group["data"]
        # HDF5 makes up the rows that were never written, so a small file could list any number.
        if stored.id.get_storage_size() < len(stored):
            raise ExactGrappaError("the file lists more lines than it stores")
        return stored

    @cached_property
    def opening(self) -> _Opening:
        """The number of noise samples that the group begins with, and whether imaging follows."""
        noise_samples, checks = 0, CheckedDataset(self.table)
        for start in range(0, len(self.table), _OPENING_STEP_ROWS):
            checks.check_rows(start, start + _OPENING_STEP_ROWS)
            heads = self.table[start : start + _OPENING_STEP_ROWS]["head"]
            flag_bits = heads["flags"].astype(np.uint64)
            is_noise = (flag_bits & np.uint64(flags.NOISE)) != 0
            is_imaging = (flag_bits & np.uint64(flags.NOISE | flags.NOT_IMAGE_DATA)) == 0
            noise_samples += int(heads["number_of_samples"][is_noise].sum())
            if is_imaging.any():
                return _Opening(noise_samples, has_imaging_lines=True)
        return _Opening(noise_samples, has_imaging_lines=False)


def find_scan(file: h5py.File) -> tuple[MeasurementGroup | None, MeasurementGroup | None]:
    """Find the groups to read.

    Returns:
        The scan, or None if the file is not ISMRMRD. Then the group whose noise is to replace the
        scan's own, or None if there is no such group.

    Raises:
        ExactGrappaError: Several groups could be the scan.
    """
    groups = [
        MeasurementGroup(name, member)
        for name, member in file.items()
        if isinstance(member, h5py.Group)
        and all(isinstance(member.get(key), h5py.Dataset) for key in ("xml", "data"))
    ]
    if not groups:
        return None, None
    if len(groups) == 1:
        return groups[0], None
    scan = _choose_scan(groups)
    return scan, _choose_noise(groups, scan)


def _choose_scan(groups: list[MeasurementGroup]) -> MeasurementGroup:
    noise_ids = {noise_id for group in groups for noise_id in group.header.noise_ids} - {""}
    imaging = [group for group in groups if group.opening.has_imaging_lines]
    # Siemens' adjustment scan has lines that look like image data, but another scan depends on it.
    independent = [group for group in imaging if group.header.measurement_id not in noise_ids]
    if independent:
        candidates = independent
    elif imaging:
        candidates = imaging
    else:
        candidates = groups
    for group in candidates:
        if group.name == _USUAL_GROUP:
            return group
    if len(candidates) > 1:
        names = ", ".join(group.name for group in candidates)
        raise ExactGrappaError(
            f"the file has several scans ({quoted(names)}) and none is named 'dataset'; "
            "keep one in each file"
        )
    return candidates[0]


def _choose_noise(
    groups: list[MeasurementGroup], scan: MeasurementGroup
) -> MeasurementGroup | None:
    """Return the one group with more noise than the scan, which it names or which has no image."""
    noise_ids = set(scan.header.noise_ids) - {""}
    longer = [group for group in groups if group.opening.noise_samples > scan.opening.noise_samples]
    candidates = [group for group in longer if group.header.measurement_id in noise_ids]
    if not candidates:
        candidates = [group for group in longer if not group.opening.has_imaging_lines]
    return candidates[0] if len(candidates) == 1 else None
