"""`Variable`: an array that a NumPy, MATLAB or HDF5 file lists, and that has not been read yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from numpy.typing import NDArray

from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, check_limit
from exact_grappa.formats.raw.arrays.stored_array import ArrayReader


@dataclass(frozen=True)
class Variable:
    """An array in a file, which has not been read yet.

    Attributes:
        shape: The shape, as the program that wrote the array would show it.
        is_complex: Whether it holds complex numbers. No other array may be read.
        read: Returns the values at an index. Call it within `reading_arrays`.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: ArrayReader


def read_by_loading(shape: tuple[int, ...], load: Callable[[], NDArray[Any]]) -> ArrayReader:
    """Return the reader of an array that can only be loaded whole. It is loaded at first use."""

    @cache
    def loaded() -> NDArray[Any]:
        check_limit("the size of the array in bytes", 8 * math.prod(shape), DEFAULT_BUFFER_BYTES)
        return load()

    return lambda index: loaded()[index]
