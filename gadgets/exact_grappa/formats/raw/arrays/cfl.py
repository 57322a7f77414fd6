"""Open k-space in BART's format, as a `StoredArray` that array_scan.py reads as a scan.

The format is a pair of files. The .hdr is text, and gives the size of each dimension. The .cfl
holds complex64 samples, with the first dimension varying fastest.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.arrays.array_scan import Index, StoredArray

_MOST_HEADER_BYTES = 2**16
"""The most that is read of a .hdr. BART writes the sizes in its first two lines."""
_IMPOSSIBLE_SIZE = 2**40
"""A dimension this long is taken for damage. No real array comes near it."""
_AXIS_OF_DIMENSION = {
    0: "x",
    1: "y",
    2: "z",
    3: "coil",
    5: "contrast",
    10: "repetition",
    11: "phase",
    13: "slice",
    14: "average",
}
"""BART gives each dimension a fixed meaning. These are the ones that k-space may use here."""


def open_cfl(path: Path) -> StoredArray:
    """Check a .cfl file against the .hdr beside it, and return its array unread."""
    label, file_bytes = quoted(path, 300), path.stat().st_size
    sizes = dict(enumerate(_read_sizes(path.with_suffix(".hdr"))))
    unknown = [dim for dim, size in sizes.items() if size > 1 and dim not in _AXIS_OF_DIMENSION]
    if unknown:
        known = ", ".join(f"{dim} ({axis})" for dim, axis in _AXIS_OF_DIMENSION.items())
        raise ExactGrappaError(
            f"{label} has further axes: dimension {unknown[0]} has the size {sizes[unknown[0]]}, "
            f"and k-space may use only {known}"
        )
    # NumPy's last axis varies fastest, so its order is the reverse of BART's.
    shape = tuple(sizes.get(dim, 1) for dim in reversed(_AXIS_OF_DIMENSION))
    axes = tuple(reversed(_AXIS_OF_DIMENSION.values()))
    promised_bytes = 8 * math.prod(shape)
    if file_bytes != promised_bytes:
        raise ExactGrappaError(
            f"{label} has {file_bytes} bytes, but its header promises {promised_bytes}"
        )

    def read(index: Index) -> NDArray[Any]:
        # Each volume has a mapping of its own, so that its pages are let go afterwards.
        return np.memmap(path, dtype="<c8", mode="r", shape=shape)[index]

    return StoredArray(label, shape, axes, read)


def _read_sizes(header: Path) -> list[int]:
    try:
        with header.open("rb") as stream:
            lines = [line.strip() for line in stream.read(_MOST_HEADER_BYTES).splitlines()]
    except FileNotFoundError:
        raise ExactGrappaError(
            f"{quoted(header, 300)} is missing; a .cfl needs its .hdr beside it"
        ) from None
    try:
        sizes_line = lines[lines.index(b"# Dimensions") + 1]
        sizes = [int(word) for word in sizes_line.split()]
    except (ValueError, IndexError):
        sizes = []
    if not sizes or not all(0 < size < _IMPOSSIBLE_SIZE for size in sizes):
        raise ExactGrappaError(
            f"{quoted(header, 300)} is not a BART header: it needs the line '# Dimensions', "
            "and then the sizes"
        )
    return sizes
