"""Apply the options --variable and --axes of `convert` to a file of bare arrays.

bare_arrays.py lists the file's arrays. This module picks one and names its axes. The result is a
`StoredArray`, which array_scan.py reads as a scan.
"""

import re
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.arrays.bare_arrays import reading_arrays
from exact_grappa.formats.raw.arrays.stored_array import AXES, Index, StoredArray
from exact_grappa.formats.raw.arrays.variable import Variable

_MOST_LISTING_CHARACTERS = 960
"""An error lists a file's arrays up to this length, which is twelve lines of a terminal."""


def parse_axes(text: str) -> tuple[str, ...]:
    """Parse the value of --axes, which is a list such as coil,y,x."""
    axes = tuple(word.strip().lower() for word in text.split(","))
    if not set(axes) <= set(AXES) or len(set(axes)) < len(axes) or "y" not in axes:
        raise UsageError(
            f"--axes is {quoted(text)}; it names each axis once, y among them, from "
            f"{', '.join(AXES)}"
        )
    return axes


def choose_variable(
    path: Path, variables: dict[str, Variable], name: str | None, rank: int = 0
) -> Variable:
    """Return the array that was named, or else the only complex one that can be meant.

    Args:
        path: The file, for error messages.
        variables: The file's arrays by name.
        name: The name of the wanted array, or None to infer it.
        rank: The number of axes that the wanted array is expected to have, or 0 if unknown.
    """
    holds = f"{quoted(path, 300)} holds {_listing(variables)}"
    if name is not None and name not in variables:
        name = name.replace("/", ".")  # A struct's field may be named by its path in HDF5 too.
    if name is not None and name not in variables:
        raise UsageError(f"--variable is {quoted(name)}, but {holds}")
    considered = list(variables.values()) if name is None else [variables[name]]
    candidates = [variable for variable in considered if variable.is_complex]
    if not candidates:
        subject = "each of these" if name is None else quoted(name)
        finding = f", but {subject} is real or holds no numbers" if variables else ""
        raise ExactGrappaError(
            f"{holds}; k-space and noise must be arrays of complex numbers{finding}"
        )
    # Each of the two preferences counts only if some candidate meets it.
    not_vectors = [variable for variable in candidates if not _is_vector(variable.shape)]
    if not_vectors:
        candidates = not_vectors
    of_expected_rank = [variable for variable in candidates if len(variable.shape) == rank]
    if of_expected_rank:
        candidates = of_expected_rank
    if len(candidates) > 1:
        raise UsageError(f"{holds}; choose one with --variable, or keep it in a file of its own")
    return candidates[0]


def usual_name(variables: dict[str, Variable], names: tuple[str, ...]) -> str | None:
    """Return the name of the one complex array or struct's field that has any of these names."""
    found = [
        name
        for name, variable in variables.items()
        if variable.is_complex and re.split("[./]", name)[-1].lower() in names
    ]
    return found[0] if len(found) == 1 else None


def axes_advice(axes: tuple[str, ...], other: str) -> str:
    """Say which --axes would exchange the readout x with the axis "y" or "z"."""
    names = {"x": other, other: "x"}
    return f"use --axes {','.join(names.get(axis, axis) for axis in axes)}"


def _is_vector(shape: tuple[int, ...]) -> bool:
    """Say whether at most one axis is longer than 1. MATLAB gives even a scalar two axes."""
    return sum(size > 1 for size in shape) <= 1


def _listing(variables: dict[str, Variable]) -> str:
    if not variables:
        return "no array"
    entries = []
    for name, variable in variables.items():
        shape = quoted(variable.shape).strip("'")
        entries.append(f"{quoted(name)} {shape}")
    return ", ".join(entries)[:_MOST_LISTING_CHARACTERS]


def stored_array(path: Path, variable: Variable, axes: tuple[str, ...]) -> StoredArray:
    """Give an array the names of its axes.

    Args:
        path: The array's file.
        variable: The array.
        axes: One name for each axis. MATLAB drops trailing axes of size 1, so for a .mat file
            there may be more names than axes.
    """
    label, rank = quoted(path, 300), len(variable.shape)
    if rank > len(axes) or (rank < len(axes) and path.suffix.lower() != ".mat"):
        raise UsageError(
            f"--axes names {len(axes)} axes, but the array in {label} has {rank}: "
            f"{quoted(variable.shape)}"
        )

    def read(index: Index) -> NDArray[Any]:
        with reading_arrays(path):
            return variable.read(index)

    return StoredArray(label, variable.shape, axes[:rank], read)
