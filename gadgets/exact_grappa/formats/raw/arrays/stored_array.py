"""`StoredArray`: complex samples in a file, with named axes, which are read a volume at a time.

The readers of BART, fastMRI, NumPy and MATLAB files each describe their array in this way, and
array_scan.py then turns it into a scan. The centre of k-space is at size // 2 along each axis.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, MAX_COILS, check_limit, check_matrix
from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.header_xml import KY, KZ, VOLUME_COUNTERS
from exact_grappa.mrd.header import Limit

VOLUME_AXES = ("coil", "z", "y", "x")
"""The axes of one volume. x is the readout."""
AXES = (*VOLUME_AXES, *VOLUME_COUNTERS)
"""Every name that a user may give to an array's axis."""
COUNTERS = ("repetition", "set", "phase", "contrast", "slice", "average", "segment")
"""The other axes, outermost first. As on a scanner, each repetition ends before the next."""
MOST_INFLATION = 1100
"""The most bytes that one stored byte may stand for. Deflate reaches about 1,030, so a file that
claims more is damaged."""

_MOST_VOLUMES = 2**16
"""The number of values that one of ISMRMRD's 16-bit counters can take."""
_LARGEST_SAMPLE = 1e33
"""An FFT adds up many samples, and their sum must stay below 3e38, the top of single precision."""

Index = tuple[int | slice, ...]
"""A NumPy index, with one entry for each axis of an array."""
ArrayReader = Callable[[Index], NDArray[Any]]
"""A function that reads part of a stored array."""


def is_complex(dtype: np.dtype[Any]) -> bool:
    """Say whether a type is complex, or a pair of numbers as MATLAB stores a complex one."""
    if dtype.names == ("real", "imag"):
        parts = dtype["real"], dtype["imag"]
        are_numbers = all(part.kind in "iuf" for part in parts)
        return are_numbers and sum(part.itemsize for part in parts) <= dtype.itemsize
    return dtype.kind == "c"


@dataclass(frozen=True)
class StoredArray:
    """Complex samples in a file, which are read one volume at a time.

    Attributes:
        name: What error messages call the array.
        shape: The size of each axis, in the order that `read` takes them.
        axes: The name of each axis, from `VOLUME_AXES` and `COUNTERS`. An axis that is absent
            counts as having size 1.
        read: Returns the samples at an index, in any type that `is_complex` accepts.
    """

    name: str
    shape: tuple[int, ...]
    axes: tuple[str, ...]
    read: ArrayReader
    _read_ahead: list[tuple[Index, NDArray[Any]]] = field(default_factory=list, init=False)

    def size(self, axis: str) -> int:
        """Return the length of a named axis."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def matrix(self) -> tuple[int, int, int]:
        """The size of one volume, (z, y, x)."""
        return self.size("z"), self.size("y"), self.size("x")

    @property
    def volume_count(self) -> int:
        """The number of volumes, with each average and each segment as one."""
        return math.prod(self.size(counter) for counter in COUNTERS)

    def check(self, as_noise: bool = False) -> None:
        """Refuse an array that is empty or past the size limits, before any of it is read.

        Args:
            as_noise: Whether the array holds noise, to which the limits of a matrix do not apply.
        """
        if min(self.shape, default=0) < 1:
            raise ExactGrappaError(f"{self.name} is empty: its shape is {quoted(self.shape)}")
        coils = self.size("coil")
        likely_cause = f"its axes are taken as {', '.join(self.axes)}"
        check_limit(f"the number of coils in {self.name}", coils, MAX_COILS, likely_cause)
        if not as_noise:
            check_matrix(f"the matrix of {self.name}", *self.matrix)
        volume_bytes = 8 * coils * math.prod(self.matrix)
        check_limit(f"one volume of {self.name}, in bytes,", volume_bytes, DEFAULT_BUFFER_BYTES)
        check_limit(f"the number of volumes in {self.name}", self.volume_count, _MOST_VOLUMES)

    def volume_counters(self) -> Iterator[dict[str, int]]:
        """Yield the ISMRMRD counters of each volume by name, in the order of reading."""
        for values in np.ndindex(*(self.size(counter) for counter in COUNTERS)):
            yield dict(zip(COUNTERS, values, strict=True))

    def volume(self, counters: Mapping[str, int], keep: bool = False) -> NDArray[Any]:
        """Read one volume in a complex type, (coil, z, y, x). Its values are not checked.

        Args:
            counters: The volume's counters. One that is left out is 0.
            keep: Whether to hold the samples until the next call, so that a volume that is
                examined first and converted next is read only once.
        """
        index = tuple(
            slice(None) if axis in VOLUME_AXES else counters.get(axis, 0) for axis in self.axes
        )
        kept = [samples for kept_index, samples in self._read_ahead if kept_index == index]
        self._read_ahead.clear()
        stored = kept[0] if kept else _as_complex(self.read(index))
        if keep:
            self._read_ahead.append((index, stored))
        stored_axes = [axis for axis in self.axes if axis in VOLUME_AXES]
        order = [stored_axes.index(axis) for axis in VOLUME_AXES if axis in stored_axes]
        return stored.transpose(order).reshape(self.size("coil"), *self.matrix)

    def planes(self, counters: Mapping[str, int]) -> Iterator[Complexes]:
        """Yield the partitions of one volume in the order of kz, each (y, coil, x) complex64."""
        volume = self.volume(counters)
        for z in range(self.size("z")):
            with np.errstate(over="ignore", invalid="ignore"):  # The check reports these.
                samples = np.array(volume[:, z].swapaxes(0, 1), np.complex64, order="C")
                self._check_values(samples.view(np.float32))
            yield samples

    def _check_values(self, parts: NDArray[np.float32]) -> None:
        largest = float(np.maximum(parts.max(), -parts.min()))
        if not math.isfinite(largest):
            raise ExactGrappaError(f"{self.name} holds NaN or infinity, in single precision")
        if largest > _LARGEST_SAMPLE:
            raise ExactGrappaError(
                f"{self.name} holds a value of {largest:.3g}, too large to reconstruct in single "
                "precision; if the file is not damaged, scale the k-space and its noise alike to "
                f"below {_LARGEST_SAMPLE:g}"
            )

    def limits(self) -> dict[str, Limit]:
        """Return the range of each counter, by its name in an ISMRMRD header."""
        z, y, _ = self.matrix
        limits = {counter: Limit(0, self.size(counter) - 1, 0) for counter in VOLUME_COUNTERS}
        return limits | {KZ: Limit(0, z - 1, z // 2), KY: Limit(0, y - 1, y // 2)}


def _as_complex(stored: NDArray[Any]) -> NDArray[Any]:
    """Turn MATLAB's pairs into complex numbers, without a copy if they are floats."""
    if not stored.dtype.names:
        return stored
    for whole, part in ((np.complex64, np.float32), (np.complex128, np.float64)):
        if stored.dtype == np.dtype([("real", part), ("imag", part)]):
            return stored.view(whole)
    samples = np.empty(stored.shape, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        samples.real, samples.imag = stored["real"], stored["imag"]
    return samples
