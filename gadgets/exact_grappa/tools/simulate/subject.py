"""The head as the coils see it, encoded along z and y. The readout is still to come."""

import math

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.tools.simulate.phantom import active_regions, phantom, sensitivity, time_courses
from exact_grappa.tools.simulate.protocol import DEVIATION, FOV_MM, SimulatedProtocol


class Subject:
    """Holds the lines that a (z, y) mask marks. Slices are in the order of their counters."""

    def __init__(self, scan: SimulatedProtocol, mask: Bools) -> None:
        shape, stack = scan.shape, (scan.slices, *scan.shape)
        heights = scan.heights / (FOV_MM / 2) if scan.slices > 1 else None
        body = phantom(shape, heights).reshape(stack)
        self._activation = scan.activation
        self._regions = active_regions(shape) if scan.activation else np.empty((0, *shape[1:]))
        self._rows = np.cumsum(mask).reshape(mask.shape) - 1
        z, y = ((np.argwhere(mask) - np.array(mask.shape) // 2) % mask.shape).T
        # The signal at rest, and then that of each active region.
        self._parts = np.empty(
            (1 + len(self._regions), scan.slices, len(z), scan.coils, shape[2]), np.complex64
        )

        def acquire(coil: int) -> Reals:
            image = body * sensitivity(shape, coil, scan.coils, heights).reshape(stack)
            images = [image, *(image * region for region in self._regions)]
            for lines, part in zip(self._parts, images, strict=True):
                planes = scipy.fft.fft2(scipy.fft.ifftshift(part, (1, 2)), None, (1, 2), "ortho")
                lines[:, :, coil] = planes[:, z, y]
            return abs(image) ** 2

        self._power = sum(in_parallel("simulating", acquire, range(scan.coils)), np.zeros(1))
        level = DEVIATION * (100 if math.isinf(scan.snr) else scan.snr)
        self.gain = np.float32(level / np.sqrt(self._power[body != 0] / scan.coils).mean())
        """What brings the lines to the scan's SNR."""

    def _changes(self, repetition: int) -> Reals:
        return (self._activation * time_courses(repetition))[: len(self._regions)]

    def lines(self, slice_: int, positions: Ints, repetition: int) -> Complexes:
        """Return a slice's lines at (line, 2) positions, (line, coil, x), before the gain."""
        rest, *active = self._parts[:, slice_, self._rows[tuple(positions.T)]]
        for change, region in zip(self._changes(repetition), active, strict=True):
            rest += np.float32(change) * region
        return rest

    def magnitude(self, repetition: int) -> Reals:
        """Return the coil images' root sum of squares, (slice, z, y, x) float32."""
        change = np.tensordot(self._changes(repetition), self._regions, 1)
        return (self.gain * np.sqrt(self._power) * (1 + change)).astype(np.float32)
