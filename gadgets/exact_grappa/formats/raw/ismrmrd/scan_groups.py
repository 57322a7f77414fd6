"""Which group of an HDF5 file holds the scan, and which its noise."""

from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import ScanHeader, parse_header

_BLOCK_LINES = 256


def _read_header(group: h5py.Group) -> ScanHeader:
    """Parse a group's XML header."""
    stored = group["xml"]
    if stored.size != 1:
        raise ExactGrappaError(f"the file has {stored.size} XML headers, where one belongs")
    check_limit("the size of the ISMRMRD header in bytes", stored.dtype.itemsize, MAX_XML_BYTES)
    text = np.ravel(stored[()])[0] if stored.shape else stored[()]
    return parse_header(text.encode(errors="replace") if isinstance(text, str) else bytes(text))


@dataclass(eq=False)
class MeasurementGroup:
    """A group with a header and acquisitions."""

    name: str
    group: h5py.Group

    @cached_property
    def header(self) -> ScanHeader:
        """Its header."""
        return _read_header(self.group)

    @cached_property
    def table(self) -> h5py.Dataset:
        """Its acquisitions."""
        stored = self.group["data"]
        if stored.id.get_storage_size() < len(stored):
            raise ExactGrappaError("the file lists more lines than it stores")
        return stored

    @cached_property
    def opening(self) -> tuple[int, bool]:
        """Its noise samples up to the first imaging lines, and whether there are any of those."""
        samples = 0
        for start in range(0, len(self.table), _BLOCK_LINES):
            heads = self.table[start : start + _BLOCK_LINES]["head"]
            bits = heads["flags"].astype(np.uint64)
            samples += int(heads["number_of_samples"][bits & np.uint64(flags.NOISE) > 0].sum())
            if not (bits & np.uint64(flags.NOISE | flags.NOT_IMAGE_DATA)).all():
                return samples, True
        return samples, False


def find_scan(file: h5py.File) -> tuple[MeasurementGroup | None, MeasurementGroup | None]:
    """Return the scan, and another measurement whose noise is to be used in place of its own."""
    found = [
        MeasurementGroup(name, group)
        for name, group in file.items()
        if isinstance(group, h5py.Group)
        and all(isinstance(group.get(key), h5py.Dataset) for key in ("xml", "data"))
    ]
    if len(found) < 2:
        return next(iter(found), None), None
    # Siemens' adjustment scan has lines that look like image data, but another scan depends on it.
    needed = {name for each in found for name in each.header.noise_ids} - {""}
    imaging = [each for each in found if each.opening[1]]
    scans = [each for each in imaging if each.header.measurement_id not in needed] or imaging
    scans = [each for each in scans or found if each.name == "dataset"] or scans
    if len(scans) != 1:
        names = ", ".join(each.name for each in scans or found)
        raise ExactGrappaError(
            f"the file has several scans ({quoted(names)}) and none is named 'dataset'; "
            "keep one in each file"
        )
    scan, wanted = scans[0], set(scans[0].header.noise_ids) - {""}
    longer = [each for each in found if each.opening[0] > scan.opening[0]]
    named = [each for each in longer if each.header.measurement_id in wanted]
    noise = named or [each for each in longer if each not in imaging]
    return scan, noise[0] if len(noise) == 1 else None
