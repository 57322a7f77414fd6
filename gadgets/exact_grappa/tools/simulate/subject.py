"""The phantom as the coils see it, phase encoded along z and y.

The lines here are in hybrid space, (kz, ky, x): the readout is still a position. `simulation.py`
encodes the readout afterwards, because EPI samples it unevenly and has phase errors along x.
"""

import math

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.tools.simulate.phantom import active_regions, phantom, sensitivity, time_courses
from exact_grappa.tools.simulate.protocol import FOV_MM, NOISE_DEVIATION, SimulatedProtocol

_NOMINAL_SNR = 100
"""An infinite SNR cannot set the size of the signal, so a scan without noise has the signal of a
scan with this SNR."""


class Subject:
    """The noise-free lines of every slice and coil, from which any repetition can be made.

    The signal is a sum of components: the head at rest, and then each active region. Only their
    weights change over time, so each component is Fourier transformed once for the whole scan.

    Attributes:
        gain: The factor that brings the lines to the scan's SNR.
    """

    def __init__(self, scan: SimulatedProtocol, mask: Bools) -> None:
        """Compute the lines that the (z, y) `mask` marks. No others can be asked for later."""
        _, size_y, size_x = scan.shape
        stack_shape = (scan.slices, *scan.shape)
        heights = scan.heights / (FOV_MM / 2) if scan.slices > 1 else None
        head = phantom(scan.shape, heights).reshape(stack_shape)

        self._activation = scan.activation
        if scan.activation:
            self._regions = active_regions(scan.shape)
        else:
            self._regions = np.empty((0, size_y, size_x))
        self._line_index = np.cumsum(mask).reshape(mask.shape) - 1
        """The index of each marked line in `_components`, (z, y)."""
        # The FFT leaves the centre of k-space at index 0.
        from_centre = np.argwhere(mask) - np.array(mask.shape) // 2
        fft_z, fft_y = (from_centre % mask.shape).T
        self._components = np.empty(
            (1 + len(self._regions), scan.slices, len(fft_z), scan.coils, size_x), np.complex64
        )
        """The lines of each component, (component, slice, line, coil, x)."""

        def encode_coil(coil: int) -> Reals:
            """Fill in one coil's lines, and return its image's squared magnitude."""
            at_rest = head * sensitivity(scan.shape, coil, scan.coils, heights).reshape(stack_shape)
            images = [at_rest, *(at_rest * region for region in self._regions)]
            for component, image in zip(self._components, images, strict=True):
                component[:, :, coil] = _phase_encode(image)[:, fft_z, fft_y]
            return abs(at_rest) ** 2

        squared_images = in_parallel("simulating", encode_coil, range(scan.coils))
        self._sum_of_squares = sum(squared_images, start=np.zeros(1))
        """The sum over the coils, at rest and before the gain, (slice, z, y, x) float64."""
        mean_magnitude = np.sqrt(self._sum_of_squares[head != 0] / scan.coils).mean()
        snr = _NOMINAL_SNR if math.isinf(scan.snr) else scan.snr
        self.gain = np.float32(NOISE_DEVIATION * snr / mean_magnitude)

    def lines(self, slice_counter: int, positions: Ints, repetition: int) -> Complexes:
        """Return lines of one slice in one repetition, before the gain, (line, coil, x).

        `positions` holds the z and y counters of the lines, (line, 2).
        """
        z, y = positions.T
        # Indexing by an array makes a copy, so the sum does not alter the components.
        lines, *of_regions = self._components[:, slice_counter, self._line_index[z, y]]
        for change, of_region in zip(self._relative_changes(repetition), of_regions, strict=True):
            lines += np.float32(change) * of_region
        return lines

    def magnitude(self, repetition: int) -> Reals:
        """Return the coil images' root sum of squares with the gain, (slice, z, y, x) float32."""
        change = np.tensordot(self._relative_changes(repetition), self._regions, axes=1)
        return (self.gain * np.sqrt(self._sum_of_squares) * (1 + change)).astype(np.float32)

    def _relative_changes(self, repetition: int) -> Reals:
        """Return the change of each active region's signal. Without activation there are none."""
        if not self._activation:
            return np.empty(0)
        return self._activation * time_courses(repetition)


def _phase_encode(image: Complexes) -> Complexes:
    """Take (slice, z, y, x) to (slice, kz, ky, x), with the centre of k-space at index 0."""
    return scipy.fft.fft2(scipy.fft.ifftshift(image, axes=(1, 2)), axes=(1, 2), norm="ortho")
