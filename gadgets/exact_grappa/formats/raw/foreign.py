"""Recognise a file that cannot be read as a raw scan, and tell the user how to get one.

A reader that has given up on a file calls `refuse_foreign`. The error then says, for example, that
the file is a GE P-file and which converter reads that, and not merely that it is not ISMRMRD.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py

from exact_grappa.common.errors import ExactGrappaError

SIGNATURE_BYTES = 512
"""The first bytes of a file, which tell its format. NIfTI's mark is the farthest in, at 344."""

_NEEDS_RAW = "which holds images and no k-space; export the raw data from the scanner"
_CONVERT = "name its axes to exact-grappa convert, as in: convert FILE -o SCAN.h5 --axes coil,y,x"

_SIEMENS_VD_START = rb".{2}\0\0[\x01-\x40]\0{3}.{8}(?!\0{3}).{3}\0{5}"
"""From VD on, a table: a small number, 1 to 64 measurements, two IDs, and a small offset."""
_SIEMENS_VB_START = rb".{4}[\x01-\x40]\0{3}(Config|Dicom|Meas\w*)\0"
"""In VB, the protocol: its size, 1 to 64 texts, and the name of the first text."""
_SIEMENS_START = _SIEMENS_VD_START + b"|" + _SIEMENS_VB_START


class _Format(NamedTuple):
    """A format, and the regular expressions that tell it. A match of any one is enough.

    Attributes:
        description: The end of the error message: the format's name, and the remedy.
        start: Matches the first bytes of the file.
        name: Matches the whole name of the file, in either case.
        member: Matches the whole path of a group or a dataset in an HDF5 file.
    """

    description: str
    start: bytes = b""
    name: str = ""
    member: str = ""

    def matches_content(self, start: bytes, members: Sequence[str]) -> bool:
        if self.start and re.match(self.start, start, re.DOTALL):
            return True
        return any(re.fullmatch(self.member, member) for member in members)

    def matches_name(self, file_name: str) -> bool:
        return bool(file_name and re.fullmatch(self.name, file_name, re.IGNORECASE))


_FORMATS = (
    _Format(
        "MRD version 2 (MRD v2); convert its binary form with `python -m mrd.tools.mrd_to_ismrmrd "
        "-i FILE -o SCAN.mrd`, after `pip install mrd-python==2.2.1 ismrmrd==1.14.2` in a separate "
        "environment of Python 3.12 or later. That converter fails with ismrmrd 1.15",
        start=rb'yardl|\{\s*"yardl"',
        member=r"Mrd\w*|.*/__yardl_schema__",
    ),
    _Format(
        "a result file, which holds images and no k-space; name the raw scan that it was made "
        "from, or open it with report or export",
        member=r".*/images?_\d+",
    ),
    _Format(
        "a GE P-file; convert it with ge_to_ismrmrd",
        start=rb".{0,256}(GE_MED_NMR|INVALIDNMR)",
        name=r"P\d+.*\.7",
    ),
    _Format("a GE ScanArchive; convert it with ge_to_ismrmrd", name=r"ScanArchive.*"),
    _Format(f"DICOM, {_NEEDS_RAW}", start=rb".{128}DICM", name=r".*\.(dcm|ima)"),
    _Format(f"NIfTI, {_NEEDS_RAW}", start=rb"(.{344}n[+i]1|.{4}n[+i]2)\0", name=r".*\.nii(\.gz)?"),
    _Format(f"Philips PAR/REC, {_NEEDS_RAW}", name=r".*\.(par|rec)"),
    _Format("Philips raw data; convert it with philips_to_ismrmrd", name=r".*\.(raw|lab|sin)"),
    _Format(
        "a Philips export; convert the scan's .raw, .lab and .sin files with philips_to_ismrmrd",
        name=r".*\.(data|list|cpx)",
    ),
    _Format(
        "Siemens raw data, which cannot be read from a pipe; name the file", start=_SIEMENS_START
    ),
    _Format(
        "Siemens raw data, but it does not begin as Siemens raw data do; if it came from such a "
        "scanner, export it again",
        name=r".*\.dat",
    ),
    _Format("Bruker raw data; convert it with bruker_to_ismrmrd", name=r"fid|rawdata\.job\d+"),
    _Format("a BART header; name the .cfl beside it", start=rb"# Dimensions"),
    _Format(f"a NumPy file; {_CONVERT}", start=rb"\x93NUMPY", name=r".*\.np[yz]"),
    _Format(f"a MATLAB file; {_CONVERT}", start=rb"MATLAB", name=r".*\.mat"),
)
"""Where several formats match, the first is named."""


def is_siemens_dat(path: Path) -> bool:
    """Say whether a file begins as Siemens raw data do, whatever its name."""
    with path.open("rb") as stream:
        return bool(re.match(_SIEMENS_START, stream.read(SIGNATURE_BYTES), re.DOTALL))


def members_of(file: h5py.File) -> list[str]:
    """Return the paths of the groups and datasets in the first two levels of an HDF5 file."""
    members = list(file)
    for name, group in file.items():
        if isinstance(group, h5py.Group):
            members.extend(f"{name}/{inner_name}" for inner_name in group)
    return members


def refuse_foreign(
    label: str, *, file_name: str = "", start: bytes = b"", members: Sequence[str] = ()
) -> None:
    """Raise an error that names the file's format, or return if the format is not recognised.

    The content outweighs the name. Each clue may be left out.

    Args:
        label: What the error calls the file.
        file_name: The file's name, without its folder.
        start: The first `SIGNATURE_BYTES` of the file.
        members: The result of `members_of`, for an HDF5 file.
    """
    refusal = f"{label} is not an ISMRMRD raw scan"
    for known in _FORMATS:
        if known.matches_content(start, members):
            raise ExactGrappaError(f"{refusal}, but {known.description}")
    for known in _FORMATS:
        if known.matches_name(file_name):
            raise ExactGrappaError(f"{refusal}. Going by its name, it is {known.description}")
