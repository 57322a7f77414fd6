"""The binary records of a .dat file as NumPy types, and the names of a line's flags.

All are taken from twixtools. Its reader is not used, because that keeps an object for every line,
and prints its complaints. A line's *head* is what Siemens calls its MDH: sizes, flags, counters
and geometry.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.siemens.twixtools_modules import load_twixtools_module

_mdh = load_twixtools_module("mdh_def")

FILE_HEAD = np.dtype(load_twixtools_module("hdr_def").MultiRaidFileHeader)
"""From VD on, the table of measurements that begins a file."""
VD_HEAD = np.dtype(_mdh.Scan_header)
"""From VD on, the head that begins a line."""
CHANNEL_HEAD = np.dtype(_mdh.Channel_header)
"""From VD on, the short head before each channel's samples."""
VB_HEAD = np.dtype(_mdh.VB17_header)
"""In VB, the line's whole head is repeated before each channel's samples."""

quaternion_to_directions = load_twixtools_module("quat").quaternion_to_directions
"""Returns the three axes that a quaternion rotates to. The quaternion has its scalar last."""

Heads = NDArray[Any]
"""Records of `VB_HEAD` or `VD_HEAD`, (line,)."""


def flag_bit(name: str) -> int:
    """Return the bit of a line's EvalInfoMask that has Siemens' name, such as "NOISEADJSCAN"."""
    return 1 << _mdh.mask_dict[name]


def flag_names(bits: int) -> list[str]:
    """Return Siemens' names of the flags in an EvalInfoMask."""
    return [name for name in _mdh.mask_id if bits & flag_bit(name)]


def has_flag(heads: Heads, *names: str) -> Bools:
    """Mark the lines that have any of the flags of Siemens' names, (line,)."""
    return (heads["EvalInfoMask"] & np.uint64(sum(map(flag_bit, names)))) > 0


def is_noise(heads: Heads) -> Bools:
    """Mark the noise lines, (line,)."""
    return has_flag(heads, "NOISEADJSCAN")
