"""The readout of a simulated EPI scan: its gradient, and the phase errors that give a ghost.

A shot is one echo train. It starts with navigators, which are echoes without phase encoding, and
its echoes alternate in direction. Each sample is the Fourier sum of the object at the kx that the
gradient has reached. None of the reconstruction's matrices is used here, so that the simulator can
check them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Reals, centred, phasors

NAVIGATORS = 3
"""The navigators at the start of each shot. Siemens' EPI has three: reversed, forward, reversed."""
_UNSAMPLED_RAMP = 0.2
"""The fraction of each ramp, at its foot, that is not sampled. The smaller it is, the more the
samples crowd together at the ends of the line."""


class Trapezoid(NamedTuple):
    """One lobe of the readout gradient. The samples are centred on it.

    Attributes:
        ramp: The duration of each of the two ramps, in microseconds.
        flat_top: The duration between the ramps, in microseconds.
        delay: The time from the start of the lobe to the start of sampling, in microseconds.
    """

    ramp: int
    flat_top: int
    delay: int

    def area(self, time: Reals) -> Reals:
        """Return the area under a lobe of height 1, which is proportional to kx.

        Both the area and `time`, in microseconds, are counted from the middle of the lobe.
        """
        time_on_ramp = np.maximum(abs(time) - self.flat_top / 2, 0)
        return time - np.sign(time) * time_on_ramp**2 / (2 * self.ramp)


@dataclass(frozen=True)
class Epi:
    """The parameters of an EPI readout.

    Attributes:
        shots: The number of shots for each slice or partition. They are interleaved along y.
        ramp: The duration of each ramp over that of the sampling. With 0, the samples are evenly
            spaced.
        ghost: The phase of the forward echoes minus that of the reversed ones, in radians. The
            first number is its value at the centre of x, and the second its linear rise from there
            to the edge of the field of view.
        drift: The phase that each echo adds, from the first navigator on, in radians.
        variation: The relative standard deviation of the drift and of both numbers of the ghost,
            from one shot to the next.
        flash: Whether the calibration lines are acquired with FLASH, and not with EPI.
        stylesheet: Whether the header is as siemens_to_ismrmrd's EPI stylesheet writes it. Its
            trajectory is then `epi`, not `cartesian`, and its encoded x has no oversampling.
    """

    shots: int = 1
    ramp: float = 0.3
    ghost: tuple[float, float] = (0.4, 1.0)
    drift: float = 0.02
    variation: float = 0.0
    flash: bool = False
    stylesheet: bool = False

    def trapezoid(self, sampling_us: float) -> Trapezoid:
        """Return the lobe for a sampling of this duration. Without ramps, its times are all 0."""
        ramp = round(self.ramp * sampling_us)
        if ramp == 0:
            return Trapezoid(ramp=0, flat_top=0, delay=0)
        delay = round(_UNSAMPLED_RAMP * ramp)
        flat_top = round(sampling_us) + 2 * delay - 2 * ramp
        return Trapezoid(ramp, flat_top, delay)

    def encoding(self, size_x: int, samples: int, dwell_us: float) -> Complexes:
        """Return the matrix that takes a line along x to the samples of a forward echo.

        Its entries are exp(-2 pi i x k) / sqrt(samples). Here x is in voxels from the centre, and
        k is in cycles per voxel, from -1/2 to 1/2. A reversed echo visits -k, so its matrix is the
        conjugate.

        Args:
            size_x: The voxels along the readout, without oversampling.
            samples: The samples of one echo.
            dwell_us: The time between two samples.

        Returns:
            The matrix, (x, sample) complex64.
        """
        sampling_us = samples * dwell_us
        lobe = self.trapezoid(sampling_us)
        if lobe.ramp:
            sample_times = (np.arange(samples) + 0.5 - samples / 2) * dwell_us
            sampled_area = 2 * lobe.area(np.array(sampling_us / 2))
            k = lobe.area(sample_times) / sampled_area
        else:
            k = centred(samples) / samples
        return (phasors(centred(size_x), -k) / np.sqrt(samples)).astype(np.complex64)

    def phase_errors(self, echoes: int, size_x: int, rng: np.random.Generator) -> Complexes:
        """Draw the phase errors of one shot, as a factor on each echo, (echo, x) complex64.

        `echoes` counts the navigators too.
        """
        nominal = np.array([*self.ghost, self.drift])
        offset, slope, drift = nominal * (1 + self.variation * rng.standard_normal(3))
        forward_minus_reversed = offset + slope * centred(size_x) / (size_x / 2)
        share = np.where(reversed_echoes(echoes), -0.5, 0.5)
        phase = np.outer(share, forward_minus_reversed) + drift * np.arange(echoes)[:, None]
        return np.exp(1j * phase).astype(np.complex64)


def reversed_echoes(echoes: int) -> Bools:
    """Mark the reversed echoes of a shot: its first navigator, and every other echo after it."""
    return np.arange(echoes) % 2 == 0


def read_echoes(lines: Complexes, encoding: Complexes) -> Complexes:
    """Sample the echoes of one shot, in their alternating directions.

    Args:
        lines: The phase-encoded signal of each echo, navigators first, (echo, coil, x).
        encoding: The matrix of a forward echo from `Epi.encoding`, (x, sample).

    Returns:
        The samples in the order of time, (echo, coil, sample).
    """
    echoes, coils, _ = lines.shape
    samples = np.empty((echoes, coils, encoding.shape[1]), np.complex64)
    is_reversed = reversed_echoes(echoes)
    samples[is_reversed] = lines[is_reversed] @ encoding.conj()
    samples[~is_reversed] = lines[~is_reversed] @ encoding
    return samples
