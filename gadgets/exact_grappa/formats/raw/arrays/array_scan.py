"""K-space that is stored as an array, as a scan. Its centre is at size // 2 along each axis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, MAX_COILS, check_limit, check_matrix
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.formats.raw.header_xml import COUNTERS, KY, KZ, elements, encoding, header_xml
from exact_grappa.formats.raw.ismrmrd.scan import Contents
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Limit, Space, parse_header

VOLUME_AXES = ("coil", "z", "y", "x")
AXES = (*VOLUME_AXES, *COUNTERS)
MOST_INFLATION = 1100
"""Deflate cannot do better, so a file that claims more is damaged."""
_OUTERMOST_FIRST = ("repetition", "set", "phase", "contrast", "slice", "average")
_MOST_VOLUMES = 2**16
_NOISE_LINE = range(16, 2**16)
"""Noise with a readout of another length is cut into lines of `_CUT_SAMPLES`."""
_CUT_SAMPLES = 256

Index = tuple[int | slice, ...]


def is_complex(dtype: np.dtype[Any]) -> bool:
    """Say whether a type is complex, or a pair of numbers as MATLAB stores one."""
    if dtype.names == ("real", "imag"):
        return all(dtype[name].kind in "iuf" for name in ("real", "imag"))
    return dtype.kind == "c"


@dataclass(frozen=True)
class StoredArray:
    """Complex samples, which are read one volume at a time."""

    name: str
    """For messages."""
    shape: tuple[int, ...]
    axes: tuple[str, ...]
    """From `AXES`. One that is absent has the size 1."""
    read: Callable[[Index], NDArray[Any]]

    @classmethod
    def of(cls, name: str, values: NDArray[Any], axes: tuple[str, ...]) -> "StoredArray":
        """Wrap an array that is in memory."""
        return cls(name, values.shape, axes, values.__getitem__)

    def size(self, axis: str) -> int:
        """Return the length of an axis."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def matrix(self) -> tuple[int, int, int]:
        """(z, y, x)."""
        return self.size("z"), self.size("y"), self.size("x")

    def check(self, as_noise: bool = False) -> None:
        """Refuse sizes past the limits."""
        if min(self.shape, default=0) < 1:
            raise ExactGrappaError(f"{self.name} is empty: its shape is {quoted(self.shape)}")
        coils, layout = self.size("coil"), f"its axes are taken as {', '.join(self.axes)}"
        check_limit(f"the number of coils in {self.name}", coils, MAX_COILS, layout)
        if not as_noise:
            check_matrix(f"the matrix of {self.name}", *self.matrix)
        size = 8 * coils * math.prod(self.matrix)
        check_limit(f"one volume of {self.name}, in bytes,", size, DEFAULT_BUFFER_BYTES)
        volumes = math.prod(map(self.size, COUNTERS))
        check_limit(f"the number of volumes in {self.name}", volumes, _MOST_VOLUMES)

    def planes(self) -> Iterator[tuple[dict[str, int], Complexes]]:
        """Yield the counters of each partition, and its samples, (y, coil, x)."""
        present = [axis for axis in self.axes if axis in VOLUME_AXES]
        order = [present.index(axis) for axis in VOLUME_AXES if axis in present]
        shape = self.size("coil"), *self.matrix
        for place in np.ndindex(*map(self.size, _OUTERMOST_FIRST)):
            counters = dict(zip(_OUTERMOST_FIRST, place, strict=True))
            stored = self.read(tuple(counters.get(axis, slice(None)) for axis in self.axes))
            volume = stored.transpose(order).reshape(shape)
            for z in range(shape[1]):
                samples = self._checked(volume[:, z].swapaxes(0, 1))
                yield counters | {"kspace_encode_step_2": z}, samples

    def _checked(self, stored: NDArray[Any]) -> Complexes:
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
            samples = np.array(values, np.complex64, order="C")
        if not np.isfinite(samples).all():
            raise ExactGrappaError(f"{self.name} holds NaN or infinity, in single precision")
        return samples

    def limits(self) -> dict[str, Limit]:
        """Return the range of each counter."""
        limits = {name: Limit(0, self.size(name) - 1, 0) for name in COUNTERS}
        for name, size in zip((KZ, KY), self.matrix, strict=False):
            limits[name] = Limit(0, size - 1, size // 2)
        return limits

    def lines(self, sent: Bools | None = None) -> Iterator[ismrmrd.Acquisition]:
        """Yield the imaging lines: those at every y, or where (y,) `sent` says."""
        rows = range(self.size("y")) if sent is None else np.flatnonzero(sent).tolist()
        for counters, samples in self.planes():
            for y in rows:
                head = _head(samples[y], center_sample=samples.shape[2] // 2)
                head.idx = ismrmrd.EncodingCounters(kspace_encode_step_1=y, **counters)
                yield ismrmrd.Acquisition(head, samples[y])

    def noise_lines(self) -> Iterator[ismrmrd.Acquisition]:
        """Yield all the samples as noise, but for lines of zeros."""
        for _, samples in self.planes():
            lines = list(present := samples[samples.any(axis=(1, 2))])
            if samples.shape[2] not in _NOISE_LINE and lines:
                joined = present.swapaxes(0, 1).reshape(samples.shape[1], -1)
                lines = np.split(joined, range(_CUT_SAMPLES, joined.shape[1], _CUT_SAMPLES), axis=1)
            for line in lines:
                yield ismrmrd.Acquisition(_head(line, flags=flags.NOISE), line.copy())


def _head(line: Complexes, **fields: int) -> ismrmrd.AcquisitionHeader:
    coils, samples = line.shape
    return ismrmrd.AcquisitionHeader(
        version=1,
        number_of_samples=samples,
        available_channels=coils,
        active_channels=coils,
        **fields,
    )


def _header(kspace: StoredArray, is_scan: bool) -> bytes:
    space = Space(kspace.matrix, kspace.matrix)  # An array has no geometry, so a voxel is 1 mm.
    sections = {
        "acquisitionSystemInformation": {"receiverChannels": kspace.size("coil")},
        "experimentalConditions": {"H1resonanceFrequency_Hz": 0},
        "encoding": encoding(space, space, kspace.limits()) if is_scan else None,
    }
    return header_xml(elements(sections))


def read_noise_array(noise: StoredArray) -> Contents:
    """Begin to read an array as a measurement of noise alone."""
    noise.check(as_noise=True)
    return parse_header(_header(noise, is_scan=False)), noise.noise_lines(), None


def read_array(kspace: StoredArray, noise: StoredArray | None = None) -> Contents:
    """Begin to read an array as a scan, perhaps with noise samples of the same dwell time."""
    kspace.check()
    prescan = []
    if noise:
        noise.check(as_noise=True)
        prescan = list(noise.noise_lines())
    count = len(prescan) + math.prod(kspace.shape) // (kspace.size("coil") * kspace.size("x"))
    return parse_header(_header(kspace, is_scan=True)), chain(prescan, kspace.lines()), count
