"""Open a raw scan, whatever its format."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import ismrmrd

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.arrays.array_scan import (
    VOLUME_AXES,
    StoredArray,
    read_array,
    read_noise_array,
)
from exact_grappa.formats.raw.arrays.cfl import open_cfl
from exact_grappa.formats.raw.arrays.fastmri import is_fastmri, read_fastmri
from exact_grappa.formats.raw.foreign import (
    SIEMENS_START,
    SIGNATURE_BYTES,
    members_of,
    refuse_foreign,
)
from exact_grappa.formats.raw.ismrmrd.scan import Contents, read_hdf5, read_stream, reading_hdf5
from exact_grappa.mrd.block import Message, singly
from exact_grappa.mrd.header import ScanHeader

STANDARD_INPUT = Path("-")
_NEITHER = "is not ISMRMRD: neither an HDF5 file nor a whole stream"
_NOT_A_STREAM = "is not a whole ISMRMRD stream; an HDF5 file must be given by its name"


@dataclass(frozen=True)
class Scan:
    """An open raw scan. It is read once, through either `blocks` or `messages`."""

    header: ScanHeader
    blocks: Iterator[Message]
    """What the reader gives: acquisitions, singly or in blocks, and waveforms."""
    count: int | None
    """The number of acquisitions and waveforms, where the file says."""

    @cached_property
    def messages(self) -> Iterator[ismrmrd.Acquisition | ismrmrd.Waveform]:
        """The acquisitions and waveforms, one by one."""
        return singly(self.blocks)


def scan_of_array(kspace: Complexes, noise: Complexes | None = None) -> Scan:
    """Return (coil, z, y, x) k-space as a scan. Axes before those are (repetition, slice).

    With one axis more, it is the slice. `noise` is (coil, sample), at the scan's dwell time.
    """
    axes = ("repetition", "slice", *VOLUME_AXES)
    if not len(VOLUME_AXES) <= kspace.ndim <= len(axes):
        raise ExactGrappaError(
            f"kspace has shape {kspace.shape}; it must be (coil, z, y, x), perhaps after (slice) "
            "or (repetition, slice)"
        )
    prescan = None if noise is None else StoredArray.of("noise", noise, ("coil", "x"))
    return Scan(*read_array(StoredArray.of("kspace", kspace, axes[-kspace.ndim :]), prescan))


def files_of(path: Path) -> list[Path]:
    """Return the files that a scan is read from, which no output may replace."""
    if path == STANDARD_INPUT:
        with suppress(OSError):
            return [Path(f"/dev/fd/{sys.stdin.fileno()}")]
    return [path, path.with_suffix(".hdr")] if path.suffix.lower() == ".cfl" else [path]


def _is_siemens(path: Path) -> bool:
    with path.open("rb") as stream:
        return bool(re.match(SIEMENS_START, stream.read(SIGNATURE_BYTES), re.DOTALL))


def _hdf5_contents(path: Path, file: h5py.File, as_noise: bool) -> Contents:
    if contents := read_hdf5(path, file):
        return contents
    with reading_hdf5(path):
        if is_fastmri(file):
            return read_fastmri(path, file, as_noise)
        refuse_foreign(quoted(path, 300), path.name, b"", members_of(file))
    raise ExactGrappaError(
        f"{quoted(path, 300)} is not an ISMRMRD raw scan: no group in it has both an XML header "
        "and acquisitions. If it holds k-space as an array, use exact-grappa convert with --axes"
    )


@contextmanager
def open_scan(path: Path, as_noise: bool = False) -> Iterator[Scan]:
    """Open a raw scan for reading. The path `-` is standard input.

    An array has no flags to tell noise by; `as_noise` says that it holds nothing else.
    """
    # Streams are unbuffered: a thread stalled in a buffered read holds a lock that exiting needs.
    if path == STANDARD_INPUT:
        raw = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        yield Scan(*read_stream(raw, "standard input", _NOT_A_STREAM))
        return
    name = quoted(path, 300)
    with path.open("rb", buffering=0) as stream:
        if not path.is_file():
            yield Scan(*read_stream(stream, name, _NOT_A_STREAM, path.name))
        elif h5py.is_hdf5(path):
            with reading_hdf5(path):
                file = h5py.File(path, "r", locking=False)
            with file:
                yield Scan(*_hdf5_contents(path, file, as_noise))
        elif path.suffix.lower() == ".cfl":
            stored = open_cfl(path)
            is_noise = as_noise or stored.matrix[:2] == (1, 1)  # One line cannot be a scan.
            yield Scan(*(read_noise_array if is_noise else read_array)(stored))
        elif _is_siemens(path):
            from exact_grappa.formats.raw.siemens.scan import read_dat

            yield Scan(*read_dat(stream, name, as_noise))
        else:
            yield Scan(*read_stream(stream, name, _NEITHER, path.name))
