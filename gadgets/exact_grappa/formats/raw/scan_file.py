"""Open a raw scan, whatever its format. Every command that reads a scan begins here.

The format is told from the file's content, and only BART's from its name:

    ISMRMRD HDF5    ismrmrd/scan.py
    ISMRMRD stream  ismrmrd/stream.py, also from a pipe or standard input
    fastMRI HDF5    arrays/fastmri.py
    BART .cfl       arrays/cfl.py
    Siemens .dat    siemens/scan.py

A Pulseq scan in any of these gets the places of its lines from its sequence, in pulseq/scan.py.

Any other file is refused, by the name of its format if foreign.py knows it. NumPy and MATLAB
arrays do not state their axes, so only conversion.py opens them.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.arrays.array_scan import read_array, read_noise_array
from exact_grappa.formats.raw.arrays.cfl import open_cfl, transpose_advice, with_images_apart
from exact_grappa.formats.raw.arrays.fastmri import is_fastmri, read_fastmri
from exact_grappa.formats.raw.arrays.stored_array import StoredArray
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.foreign import is_siemens_dat, members_of, refuse_foreign
from exact_grappa.formats.raw.ismrmrd.scan import read_hdf5, reading_hdf5
from exact_grappa.formats.raw.ismrmrd.stream import read_stream
from exact_grappa.mrd.siemens_header import SiemensHeader

STANDARD_INPUT = Path("-")
"""The path that stands for standard input."""

# How the error continues after the source's name, if the source is no ISMRMRD stream.
_UNKNOWN_FILE = "is not ISMRMRD: neither an HDF5 file nor a whole stream"
_UNKNOWN_PIPE = "is not a whole ISMRMRD stream; an HDF5 file must be given by its name"


@contextmanager
def open_scan(
    path: Path, as_noise: bool = False, acs: StoredArray | None = None, sequence: Path | None = None
) -> Iterator[Scan]:
    """Open a raw scan. Its lines can be read until the `with` block ends.

    Args:
        path: A file, a named pipe, or `STANDARD_INPUT`.
        as_noise: Whether the file is wanted as a noise measurement. An array has no flags, so all
            its samples are then noise. A Siemens file then gives only its noise lines. An ISMRMRD
            scan is read as usual.
        acs: Separate calibration lines for a BART or fastMRI file. Other formats refuse them.
        sequence: The .seq file of a Pulseq scan. By default, one of the same name beside a Pulseq
            .dat file is taken.

    Raises:
        ExactGrappaError: The file is damaged, or has a format that is not read.
    """
    with _open_as_stored(path, as_noise, acs) as scan:
        found = None if sequence or as_noise else _sequence_beside(path, scan)
        chosen = sequence or found
        if chosen is None:
            yield scan
        else:
            # Imported late, like the reader of .dat files.
            from exact_grappa.formats.raw.pulseq.scan import with_sequence

            yield with_sequence(scan, chosen, is_named=found is None)


def _sequence_beside(path: Path, scan: Scan) -> Path | None:
    if not (scan.header.is_siemens and path.is_file()):
        return None
    beside = path.with_suffix(".seq")
    is_candidate = beside != path and beside.is_file() and is_siemens_dat(path)
    return beside if is_candidate and SiemensHeader.of(scan.header).is_pulseq else None


@contextmanager
def _open_as_stored(path: Path, as_noise: bool, acs: StoredArray | None) -> Iterator[Scan]:
    if acs and not _is_array_file(path):
        raise UsageError(
            f"--acs is for k-space in a bare array, a .cfl or a fastMRI file, and "
            f"{quoted(path, 300)} is none of these"
        )
    # Streams are unbuffered: a thread stalled in a buffered read holds a lock that exiting needs.
    if path == STANDARD_INPUT:
        unbuffered = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        yield read_stream(unbuffered, "standard input", _UNKNOWN_PIPE)
        return
    label = quoted(path, 300)
    with path.open("rb", buffering=0) as stream:
        if not path.is_file():
            yield read_stream(stream, label, _UNKNOWN_PIPE, path.name)
        elif h5py.is_hdf5(path):
            with reading_hdf5(path):
                file = h5py.File(path, "r", locking=False)
            with file:
                yield _read_any_hdf5(path, file, as_noise, acs)
        elif is_cfl(path):
            yield _read_cfl(path, as_noise, acs)
        elif is_siemens_dat(path):
            # Imported late, so that no other format waits for twixtools.
            from exact_grappa.formats.raw.siemens.scan import read_dat

            yield read_dat(stream, label, as_noise)
        else:
            yield read_stream(stream, label, _UNKNOWN_FILE, path.name)


def _read_any_hdf5(path: Path, file: h5py.File, as_noise: bool, acs: StoredArray | None) -> Scan:
    scan = read_hdf5(path, file)
    if scan is not None:
        return scan
    with reading_hdf5(path):
        if is_fastmri(file):
            return read_fastmri(path, file, as_noise, acs)
        refuse_foreign(quoted(path, 300), file_name=path.name, members=members_of(file))
    raise ExactGrappaError(
        f"{quoted(path, 300)} is not an ISMRMRD raw scan: no group in it has both an XML header "
        "and acquisitions. If it holds k-space as an array, use exact-grappa convert with --axes"
    )


def is_cfl(path: Path) -> bool:
    """Say whether a path names a file of BART's, which only its ending shows."""
    return path.suffix.lower() == ".cfl"


def _is_array_file(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return is_cfl(path)
    with reading_hdf5(path), h5py.File(path, "r", locking=False) as file:
        return is_fastmri(file)


def _read_cfl(path: Path, as_noise: bool, acs: StoredArray | None) -> Scan:
    array = open_cfl(path)
    is_one_line = array.size("z") == array.size("y") == 1  # That cannot be k-space.
    if as_noise or is_one_line:
        return read_noise_array(array)
    return read_array(with_images_apart(array), transpose_advice, acs)


def files_of(path: Path) -> list[Path]:
    """Return the files that a scan is read from, which no output may replace."""
    if path == STANDARD_INPUT:
        with suppress(OSError):  # The shell may have connected standard input to a file.
            return [Path(f"/dev/fd/{sys.stdin.fileno()}")]
    if is_cfl(path):
        return [path, path.with_suffix(".hdr")]
    return [path]
