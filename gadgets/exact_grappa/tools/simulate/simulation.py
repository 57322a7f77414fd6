"""The simulator: raw scans of a phantom, with correlated noise and a noise prescan.

`Simulation` takes each batch of lines that `sequence.py` plans, and gets its phase-encoded signal
from `subject.py`. It then sums the simultaneous slices, samples the readout and adds the noise. The
same parameters and seed always give the same scan.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import ismrmrd
import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Bools, Complexes, Reals
from exact_grappa.core.coils.prewhitening import square_root
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.mrd import flags
from exact_grappa.tools.simulate.epi import read_echoes
from exact_grappa.tools.simulate.header import simulated_header
from exact_grappa.tools.simulate.protocol import DWELL_US, SimulatedProtocol
from exact_grappa.tools.simulate.sequence import LineBatch, calibration_batches, imaging_batches
from exact_grappa.tools.simulate.subject import Subject

_NOISE_DWELL_US = 10.0
"""The prescan's dwell time. It differs from the imaging lines', so a reconstruction that does not
rescale the prescan's covariance gets a wrong noise map."""
_NOISE_LINE_SAMPLES = 256
"""The length of a prescan line, whatever the matrix. The help of `--noise-lines` states it."""


def complex_noise(
    shape: tuple[int, ...], covariance: Complexes, rng: np.random.Generator
) -> Complexes:
    """Draw circular Gaussian noise that is correlated between coils, and not between samples.

    Args:
        shape: The shape of the noise, (..., coil, sample).
        covariance: E[n n^H] of one sample, (coil, coil).
        rng: The source of random numbers.

    Returns:
        The noise, complex64.
    """
    real_and_imaginary = rng.standard_normal((*shape, 2), np.float32)
    white = real_and_imaginary.view(np.complex64)[..., 0]
    mixing = square_root(covariance) / np.sqrt(2)  # The white noise has a variance of 2.
    return mixing.astype(np.complex64) @ white


def _read_evenly(lines: Complexes, samples: int) -> Complexes:
    """Take (..., x) lines to (..., sample) of kx. Oversampling pads the field of view with air."""
    size_x = lines.shape[-1]
    start = samples // 2 - size_x // 2
    padded = np.zeros((*lines.shape[:-1], samples), np.complex64)
    padded[..., start : start + size_x] = lines
    kspace = scipy.fft.fft(scipy.fft.ifftshift(padded, axes=-1), norm="ortho")
    return scipy.fft.fftshift(kspace, axes=-1)


@dataclass(frozen=True)
class Simulation(SimulatedProtocol):
    """A simulated scan, and its noise-free truth. `SimulatedProtocol` describes the parameters."""

    def signal(self, mask: Bools, slice_counter: int = 0) -> Complexes:
        """Return noise-free lines of k-space.

        They are the lines of one slice alone and at rest, evenly sampled and free of phase errors.

        Args:
            mask: The lines to return, (z, y). The scan need not acquire them.
            slice_counter: The slice of a 2D stack.

        Returns:
            The lines in the order of `np.argwhere(mask)`, (line, coil, oversampled kx).
        """
        subject = Subject(self, mask)
        positions = np.argwhere(mask)
        lines = _read_evenly(subject.lines(slice_counter, positions, repetition=0), self.samples)
        lines *= subject.gain
        return lines

    def kspace(self, slice_counter: int = 0) -> Complexes:
        """Return the `signal` of every line, as (coil, z, y, oversampled kx)."""
        lines = self.signal(np.ones(self.mask_shape, bool), slice_counter)
        return lines.swapaxes(0, 1).reshape(self.coils, *self.mask_shape, -1)

    def truth(self) -> Reals:
        """Return the noise-free coil images' root sum of squares, (repetition, slice, z, y, x).

        It has the units of a reconstructed image. Slices are in the order of their counters.
        """
        no_lines = np.zeros(self.mask_shape, bool)
        subject = Subject(self, no_lines)
        return np.array([subject.magnitude(repetition) for repetition in range(self.repetitions)])

    def header(self) -> bytes:
        """Return the XML of the ISMRMRD header."""
        return simulated_header(self)

    def parts(self) -> Iterator[Iterator[ismrmrd.Acquisition]]:
        """Yield the opening lines (the prescan and a separate ACS), then each repetition's lines.

        The parts draw on one random generator, so they must be read in order.
        """
        rng = np.random.default_rng(self.seed)
        needed_lines = self.mask
        size_z, size_y = self.mask_shape
        needed_lines[size_z // 2, size_y // 2] = True  # The navigators read the central line.
        subject = Subject(self, needed_lines)
        yield chain(self._prescan(rng), self._acquire(calibration_batches(self), subject, rng))
        for repetition in range(self.repetitions):
            yield self._acquire(imaging_batches(self, repetition), subject, rng)

    def acquisitions(self) -> Iterator[ismrmrd.Acquisition]:
        """Yield every line of the scan, in the order of acquisition."""
        return chain.from_iterable(self.parts())

    def write(self, path: Path) -> None:
        """Write the scan to a new ISMRMRD file."""
        with scan_writer(path, self.header()) as append:
            for acquisition in self.acquisitions():
                append(acquisition)

    def _prescan(self, rng: np.random.Generator) -> Iterator[ismrmrd.Acquisition]:
        shape = (self.noise_lines, self.coils, _NOISE_LINE_SAMPLES)
        # The noise's variance is proportional to the bandwidth, which is 1 over the dwell time.
        covariance = self.covariance * DWELL_US / _NOISE_DWELL_US
        for line in complex_noise(shape, covariance, rng):
            yield ismrmrd.Acquisition.from_array(
                line, flags=flags.NOISE, sample_time_us=_NOISE_DWELL_US
            )

    def _acquire(
        self, batches: Iterable[LineBatch], subject: Subject, rng: np.random.Generator
    ) -> Iterator[ismrmrd.Acquisition]:
        for batch in batches:
            lines = _sum_of_slices(batch, subject)
            if self.epi and batch.is_shot:
                echoes, _, size_x = lines.shape
                lines *= self.epi.phase_errors(echoes, size_x, rng)[:, None]
                clean = read_echoes(lines, self._echo_encoding)
            else:
                clean = _read_evenly(lines, self.samples)
            noisy = clean * subject.gain + complex_noise(clean.shape, self.covariance, rng)
            yield from batch.acquisitions(noisy, self.heights[batch.slices[0]])

    @cached_property
    def _echo_encoding(self) -> Complexes:
        assert self.epi
        size_x, _, _ = self.matrix
        return self.epi.encoding(size_x, self.samples, DWELL_US)


def _sum_of_slices(batch: LineBatch, subject: Subject) -> Complexes:
    """Sum the lines of the slices that are excited together, with their blips, (line, coil, x)."""
    by_slice = [
        subject.lines(slice_counter, batch.positions, batch.repetition)
        for slice_counter in batch.slices
    ]
    return (batch.blips[..., None, None] * by_slice).sum(axis=0)
