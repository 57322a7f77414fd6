"""Read a raw scan from an ISMRMRD HDF5 file.

Such a file has a group for each measurement, with the header in `xml`, the lines in `data`, and
perhaps `waveforms`. scan_groups.py picks the group, and hdf5_table.py reads its lines. If another
group holds the scan's noise, those noise lines are given first, as if they were the scan's own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import ismrmrd

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.hdf5_checks import checked
from exact_grappa.formats.raw.borrowed_noise import noise_lines_for
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.ismrmrd.hdf5_table import read_blocks
from exact_grappa.formats.raw.ismrmrd.scan_groups import MeasurementGroup, find_scan
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import ScanMessage, one_by_one
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan

_HDF5_FAULTS = (OSError, RuntimeError, KeyError, TypeError, ValueError, IndexError, AttributeError)
"""What h5py and NumPy raise for a damaged file, or for a member of an unexpected type or shape."""


@contextmanager
def reading_hdf5(path: Path) -> Iterator[None]:
    """Turn the many errors of a damaged HDF5 file into one `ExactGrappaError` that names it."""
    try:
        yield
    except ExactGrappaError:
        raise
    except _HDF5_FAULTS as error:
        raise ExactGrappaError(
            f"{quoted(path, 300)} is cut short, damaged or not ISMRMRD: {quoted(error, 200)}"
        ) from error


def read_hdf5(path: Path, file: h5py.File) -> Scan | None:
    """Return the ISMRMRD scan in an HDF5 file, or None if the file holds none.

    Args:
        path: The file's path, for error messages.
        file: The file, which must stay open while the scan is read.
    """
    with reading_hdf5(path):
        scan, noise = find_scan(file)
        if scan is None:
            return None
        header = scan.header
        count = len(scan.table) + len(scan.group.get("waveforms", ()))
    if noise is not None:  # Its lines become the scan's own, so nothing is left to look for.
        header = replace(header, noise_ids=())
    return Scan(header, _messages(path, scan, noise), count)


def _messages(
    path: Path, scan: MeasurementGroup, noise: MeasurementGroup | None
) -> Iterator[ScanMessage]:
    with reading_hdf5(path):
        blocks = read_blocks(scan.table)
        if noise is not None:
            yield from _noise_lines(noise, scan.header)
            blocks = (block for block in blocks if not block.head().flags & flags.NOISE)
        yield from blocks
        if "waveforms" in scan.group:
            yield from map(_waveform, checked(scan.group["waveforms"]))


def _noise_lines(noise: MeasurementGroup, header: ScanHeader) -> list[ismrmrd.Acquisition]:
    """Return another group's noise lines, with the coils in the order of the scan's header."""
    prescan = Prescan.read(noise.header, one_by_one(read_blocks(noise.table)))
    if not header.coil_labels or header.coil_labels == noise.header.coil_labels:
        return list(prescan.acquisitions)
    return noise_lines_for(prescan, header, len(header.coil_labels))


def _waveform(row: Any) -> ismrmrd.Waveform:
    head = row["head"]
    fields = {name: head[name].item() for name in head.dtype.names}
    samples = row["data"].reshape(head["channels"], head["number_of_samples"])
    return ismrmrd.Waveform.from_array(samples, **fields)
