"""Open k-space in BART's format, as a `StoredArray` that array_scan.py reads as a scan.

The format is a pair of files. The .hdr is text, and gives the size of each dimension. The .cfl
holds complex64 samples, with the first dimension varying fastest.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.arrays.array_checks import has_nonzero
from exact_grappa.formats.raw.arrays.stored_array import Index, StoredArray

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
    6: "phase",
    10: "repetition",
    11: "set",
    12: "segment",
    13: "slice",
    14: "average",
}
"""BART gives each dimension a fixed meaning. These are the ones that k-space may use here,
named for the counters that BART's `twixread` puts there."""
_MOST_SHARED_LINES = 0.5
"""Segments of one image share a few central lines at most, and whole images share nearly all."""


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

    array = StoredArray(label, shape, axes, read)
    if array.size("phase") == 1:  # Dimension 11 is BART's second time axis, and then the phase.
        array = _exchanged(array, "phase", "set")
    return array


def with_images_apart(array: StoredArray) -> StoredArray:
    """Give dimension 12 a counter of its own if it holds whole images, and not their segments.

    `twixread` also puts the images of an inversion series there, which must not be averaged.
    """
    if array.size("segment") == 1:
        return array
    array.check()
    middle = array.size("slice") // 2
    lines = [
        has_nonzero(array.volume({"slice": middle, "segment": segment}))
        for segment in range(array.size("segment"))
    ]
    segments_with_line = np.sum(lines, axis=0)
    if (segments_with_line > 1).sum() <= _MOST_SHARED_LINES * (segments_with_line > 0).sum():
        return array
    for counter in ("set", "contrast", "phase"):
        if array.size(counter) == 1:
            return _exchanged(array, "segment", counter)
    raise ExactGrappaError(
        f"{array.name} has whole images along dimension 12, and dimensions 5, 6 and 11 leave no "
        "counter to tell them apart; take one at a time with bart slice"
    )


def transpose_advice(axis: str) -> str:
    """Say how to exchange the readout of a .cfl with the axis "y" or "z"."""
    return f"exchange the two with: bart transpose 0 {'xyz'.index(axis)}"


def _exchanged(array: StoredArray, first: str, second: str) -> StoredArray:
    names = {first: second, second: first}
    return replace(array, axes=tuple(names.get(axis, axis) for axis in array.axes))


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
