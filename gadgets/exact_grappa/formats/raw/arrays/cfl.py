"""BART's format: sizes in a .hdr, and complex64 in a .cfl, with the first axis the fastest."""

import math
from pathlib import Path

import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.arrays.array_scan import StoredArray

_MOST_HEADER_BYTES = 2**16
_AXES = {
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


def _sizes(header: Path) -> list[int]:
    try:
        with header.open("rb") as stream:
            lines = [line.strip() for line in stream.read(_MOST_HEADER_BYTES).splitlines()]
    except FileNotFoundError:
        raise ExactGrappaError(
            f"{quoted(header, 300)} is missing; a .cfl needs its .hdr beside it"
        ) from None
    try:
        sizes = [int(word) for word in lines[lines.index(b"# Dimensions") + 1].split()]
    except (ValueError, IndexError):
        sizes = []
    if not sizes or not all(0 < size < 2**40 for size in sizes):
        raise ExactGrappaError(
            f"{quoted(header, 300)} is not a BART header: it needs the line '# Dimensions', "
            "and then the sizes"
        )
    return sizes


def open_cfl(path: Path) -> StoredArray:
    """Check a .cfl against its header, and return it unread."""
    name, size = quoted(path, 300), path.stat().st_size
    sizes = dict(enumerate(_sizes(path.with_suffix(".hdr"))))
    if further := [number for number in sizes if sizes[number] > 1 and number not in _AXES]:
        known = ", ".join(f"{number} ({axis})" for number, axis in _AXES.items())
        raise ExactGrappaError(
            f"{name} has further axes: dimension {further[0]} has the size {sizes[further[0]]}, "
            f"and k-space may use only {known}"
        )
    shape = tuple(sizes.get(number, 1) for number in reversed(_AXES))
    if size != (expected := 8 * math.prod(shape)):
        raise ExactGrappaError(f"{name} has {size} bytes, but its header promises {expected}")
    # Each volume has a mapping of its own, so that its pages are let go.
    axes = tuple(reversed(_AXES.values()))
    return StoredArray(name, shape, axes, lambda at: np.memmap(path, "<c8", "r", 0, shape)[at])
