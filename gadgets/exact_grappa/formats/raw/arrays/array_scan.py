"""Turn k-space that is stored as an array into a scan: an ISMRMRD header and readout lines.

The readers of BART, fastMRI, NumPy and MATLAB files each describe their array as a `StoredArray`,
and this module does the rest. The centre of k-space is at size // 2 along each axis.

An array cannot leave a line out, so lines that were not acquired are passed on as zeros. Assembly
recognises them later.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, MAX_COILS, check_limit, check_matrix
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import (
    KY,
    KZ,
    VOLUME_COUNTERS,
    elements,
    encoding,
    header_xml,
)
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Limit, ScanHeader, Space, parse_header

VOLUME_AXES = ("coil", "z", "y", "x")
"""The axes of one volume. x is the readout."""
AXES = (*VOLUME_AXES, *VOLUME_COUNTERS)
"""Every name that an array's axis may have."""
MOST_INFLATION = 1100
"""The most bytes that one stored byte may stand for. Deflate reaches about 1,030, so a file that
claims more is damaged."""

_COUNTERS_OUTERMOST_FIRST = ("repetition", "set", "phase", "contrast", "slice", "average")
"""The order in which volumes are read. As on a scanner, each repetition ends before the next."""
_MOST_VOLUMES = 2**16
"""The number of values that one of ISMRMRD's 16-bit counters can take."""
_NOISE_LINE_SAMPLES = range(16, 2**16)
"""The readout lengths that noise keeps. Shorter lines say little about the noise's spectrum, and
longer ones do not fit in an acquisition's header."""
_RECUT_NOISE_SAMPLES = 256
"""Noise with any other readout length is joined, and cut into lines of this ordinary length."""

Index = tuple[int | slice, ...]
"""A NumPy index, with one entry for each axis of an array."""
ArrayReader = Callable[[Index], NDArray[Any]]
"""A function that reads part of a stored array."""


def is_complex(dtype: np.dtype[Any]) -> bool:
    """Say whether a type is complex, or a pair of numbers as MATLAB stores a complex one."""
    if dtype.names == ("real", "imag"):
        return all(dtype[name].kind in "iuf" for name in ("real", "imag"))
    return dtype.kind == "c"


@dataclass(frozen=True)
class StoredArray:
    """Complex samples in a file, which are read one volume at a time.

    Attributes:
        name: What error messages call the array.
        shape: The size of each axis, in the order that `read` takes them.
        axes: The name of each axis, from `AXES`. An axis that is absent counts as having size 1.
        read: Returns the samples at an index, in any type that `is_complex` accepts.
    """

    name: str
    shape: tuple[int, ...]
    axes: tuple[str, ...]
    read: ArrayReader

    def size(self, axis: str) -> int:
        """Return the length of a named axis."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def matrix(self) -> tuple[int, int, int]:
        """The size of one volume, (z, y, x)."""
        return self.size("z"), self.size("y"), self.size("x")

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
        volumes = math.prod(self.size(counter) for counter in VOLUME_COUNTERS)
        check_limit(f"the number of volumes in {self.name}", volumes, _MOST_VOLUMES)

    def planes(self) -> Iterator[tuple[dict[str, int], Complexes]]:
        """Yield every plane of every volume. A plane here is a partition: the lines of one kz.

        Yields:
            The plane's ISMRMRD counters by name, and its complex64 samples, (y, coil, x).
        """
        counter_sizes = [self.size(counter) for counter in _COUNTERS_OUTERMOST_FIRST]
        for counter_values in np.ndindex(*counter_sizes):
            counters = dict(zip(_COUNTERS_OUTERMOST_FIRST, counter_values, strict=True))
            volume = self._volume(counters)
            for z in range(self.size("z")):
                samples = self._finite_complex64(volume[:, z].swapaxes(0, 1))
                yield counters | {"kspace_encode_step_2": z}, samples

    def _volume(self, counters: dict[str, int]) -> NDArray[Any]:
        """Read one volume in its stored type, (coil, z, y, x)."""
        stored = self.read(tuple(counters.get(axis, slice(None)) for axis in self.axes))
        stored_axes = [axis for axis in self.axes if axis in VOLUME_AXES]
        order = [stored_axes.index(axis) for axis in VOLUME_AXES if axis in stored_axes]
        return stored.transpose(order).reshape(self.size("coil"), *self.matrix)

    def _finite_complex64(self, stored: NDArray[Any]) -> Complexes:
        with np.errstate(over="ignore", invalid="ignore"):  # The check below reports these.
            values = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
            samples = np.array(values, np.complex64, order="C")
        if not np.isfinite(samples).all():
            raise ExactGrappaError(f"{self.name} holds NaN or infinity, in single precision")
        return samples

    def limits(self) -> dict[str, Limit]:
        """Return the range of each counter, by its name in an ISMRMRD header."""
        z, y, _ = self.matrix
        limits = {counter: Limit(0, self.size(counter) - 1, 0) for counter in VOLUME_COUNTERS}
        return limits | {KZ: Limit(0, z - 1, z // 2), KY: Limit(0, y - 1, y // 2)}


def read_array(kspace: StoredArray) -> Scan:
    """Return an array as a scan. It has no geometry, so its voxels are 1 mm."""
    kspace.check()
    space = Space(matrix=kspace.matrix, fov=kspace.matrix)
    header = _header(kspace, encoding(space, space, kspace.limits()))
    line_count = math.prod(kspace.shape) // (kspace.size("coil") * kspace.size("x"))
    return Scan(header, imaging_lines(kspace), line_count)


def read_noise_array(noise: StoredArray) -> Scan:
    """Return an array as a measurement of noise alone."""
    noise.check(as_noise=True)
    return Scan(_header(noise, encoding_section=None), _noise_lines(noise), count=None)


def imaging_lines(kspace: StoredArray, rows: Bools | None = None) -> Iterator[ismrmrd.Acquisition]:
    """Yield an array's readout lines, plane by plane.

    Args:
        kspace: The array.
        rows: Marks the lines to take from each plane, (y,). By default all are taken.
    """
    wanted_y = range(kspace.size("y")) if rows is None else np.flatnonzero(rows).tolist()
    centre_sample = kspace.size("x") // 2
    for counters, plane in kspace.planes():
        for y in wanted_y:
            head = _line_head(plane[y], center_sample=centre_sample)
            head.idx = ismrmrd.EncodingCounters(kspace_encode_step_1=y, **counters)
            yield ismrmrd.Acquisition(head, plane[y])


def _noise_lines(noise: StoredArray) -> Iterator[ismrmrd.Acquisition]:
    """Yield all the samples as noise lines, except for lines of zeros."""
    for _, plane in noise.planes():
        nonzero_lines = plane[plane.any(axis=(1, 2))]
        if len(nonzero_lines) == 0:
            continue
        keeps_length = noise.size("x") in _NOISE_LINE_SAMPLES
        lines = list(nonzero_lines) if keeps_length else _recut(nonzero_lines)
        for line in lines:
            yield ismrmrd.Acquisition(_line_head(line, flags=flags.NOISE), line.copy())


def _recut(lines: Complexes) -> list[Complexes]:
    """Join (line, coil, x) end to end, and cut that into (coil, sample) lines of a usual length."""
    _, coils, _ = lines.shape
    joined = lines.swapaxes(0, 1).reshape(coils, -1)
    cuts = range(_RECUT_NOISE_SAMPLES, joined.shape[1], _RECUT_NOISE_SAMPLES)
    return np.split(joined, cuts, axis=1)


def _line_head(line: Complexes, **fields: int) -> ismrmrd.AcquisitionHeader:
    coils, samples = line.shape
    return ismrmrd.AcquisitionHeader(
        version=1,
        number_of_samples=samples,
        available_channels=coils,
        active_channels=coils,
        **fields,
    )


def _header(array: StoredArray, encoding_section: dict[str, Any] | None) -> ScanHeader:
    sections = {
        "acquisitionSystemInformation": {"receiverChannels": array.size("coil")},
        "experimentalConditions": {"H1resonanceFrequency_Hz": 0},  # The schema requires it.
        "encoding": encoding_section,
    }
    return parse_header(header_xml(elements(sections)))
