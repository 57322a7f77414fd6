"""Name a file that cannot be read as a raw scan, and say how to get one."""

import re
from typing import NamedTuple

import h5py

from exact_grappa.common.errors import ExactGrappaError

SIGNATURE_BYTES = 512
_NEEDS_RAW = "which holds images and no k-space; export the raw data from the scanner"
_CONVERT = "name its axes to exact-grappa convert, as in: convert FILE -o SCAN.h5 --axes coil,y,x"
SIEMENS_START = (
    rb".{2}\0\0[\x01-\x40]\0{3}.{8}(?!\0{3}).{3}\0{5}|.{4}[\x01-\x40]\0{3}(Config|Dicom|Meas\w*)\0"
)
"""A table of measurements, from VD on; or VB's protocol."""


class _Format(NamedTuple):
    """What to say, and the patterns of its first bytes, its file name and its HDF5 members."""

    description: str
    start: bytes = b""
    name: str = ""
    member: str = ""


_FORMATS = (
    _Format(
        "MRD version 2 (MRD v2); convert it with mrd_to_ismrmrd, from the mrd project",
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
    _Format("Siemens raw data, which cannot be read from a pipe; name the file", SIEMENS_START),
    _Format(
        "a .dat file that does not begin as Siemens raw data do; export it again", name=r".*\.dat"
    ),
    _Format("Bruker raw data; convert it with bruker_to_ismrmrd", name=r"fid|rawdata\.job\d+"),
    _Format("a BART header; name the .cfl beside it", start=rb"# Dimensions"),
    _Format(f"a NumPy file; {_CONVERT}", start=rb"\x93NUMPY", name=r".*\.np[yz]"),
    _Format(f"a MATLAB file; {_CONVERT}", start=rb"MATLAB", name=r".*\.mat"),
)


def members_of(file: h5py.File) -> list[str]:
    """Return the paths in the first two levels of an HDF5 file."""
    groups = {name: group for name, group in file.items() if isinstance(group, h5py.Group)}
    return [*file, *(f"{name}/{inner}" for name, group in groups.items() for inner in group)]


def refuse_foreign(label: str, name: str, start: bytes, members: list[str]) -> None:
    """Refuse a format that is recognised, by its content or else by its file name."""
    by_content = [
        each
        for each in _FORMATS
        if (each.start and re.match(each.start, start, re.DOTALL))
        or any(re.fullmatch(each.member, member) for member in members)
    ]
    by_name = [each for each in _FORMATS if name and re.fullmatch(each.name, name, re.IGNORECASE)]
    if found := by_content + by_name:
        raise ExactGrappaError(f"{label} is not an ISMRMRD raw scan, but {found[0].description}")
