"""The simulator: raw scans with correlated noise and a noise prescan."""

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
_NOISE_LINE_SAMPLES = 256


def complex_noise(
    shape: tuple[int, ...], covariance: Complexes, rng: np.random.Generator
) -> Complexes:
    """Return circular Gaussian noise of a covariance, (..., coil, sample) complex64."""
    white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    return (square_root(covariance) / np.sqrt(2)).astype(np.complex64) @ white


def _read_evenly(lines: Complexes, samples: int) -> Complexes:
    """Take (..., x) lines to (..., sample) of k-space."""
    size = lines.shape[-1]
    wide = np.zeros((*lines.shape[:-1], samples), np.complex64)
    wide[..., samples // 2 - size // 2 :][..., :size] = lines
    return scipy.fft.fftshift(scipy.fft.fft(scipy.fft.ifftshift(wide, -1), norm="ortho"), -1)


@dataclass(frozen=True)
class Simulation(SimulatedProtocol):
    """The scan that a protocol gives, and its noise-free truth."""

    def signal(self, mask: Bools, slice_: int = 0) -> Complexes:
        """Return the noise-free lines that (z, y) `mask` marks, (line, coil, oversampled kx).

        They are those of one slice alone and at rest, evenly sampled and free of phase errors.
        """
        subject = Subject(self, mask)
        return (
            _read_evenly(subject.lines(slice_, np.argwhere(mask), 0), self.samples) * subject.gain
        )

    def kspace(self, slice_: int = 0) -> Complexes:
        """Return all of such a slice's k-space, (coil, z, y, oversampled kx)."""
        lines = self.signal(np.ones(self.shape[:2], bool), slice_)
        return lines.swapaxes(0, 1).reshape(self.coils, *self.shape[:2], -1)

    def truth(self) -> Reals:
        """Return the noise-free coil images' root sum of squares, (repetition, slice, z, y, x).

        It has the units of a reconstructed image. Slices are in the order of their counters.
        """
        subject = Subject(self, np.zeros(self.shape[:2], bool))
        return np.array([subject.magnitude(repetition) for repetition in range(self.repetitions)])

    def header(self) -> bytes:
        """Return the ISMRMRD header."""
        return simulated_header(self)

    def parts(self) -> Iterator[Iterator[ismrmrd.Acquisition]]:
        """Yield the opening lines (the prescan and a separate ACS), then each repetition's.

        They draw on one random generator, so read them in order.
        """
        rng, wanted = np.random.default_rng(self.seed), self.mask
        wanted[self.shape[0] // 2, self.shape[1] // 2] = True  # For the navigators.
        subject = Subject(self, wanted)
        yield chain(self._prescan(rng), self._acquire(calibration_batches(self), subject, rng))
        for repetition in range(self.repetitions):
            yield self._acquire(imaging_batches(self, repetition), subject, rng)

    def acquisitions(self) -> Iterator[ismrmrd.Acquisition]:
        """Yield every line."""
        return chain.from_iterable(self.parts())

    def _prescan(self, rng: np.random.Generator) -> Iterator[ismrmrd.Acquisition]:
        shape = self.noise_lines, self.coils, _NOISE_LINE_SAMPLES
        for line in complex_noise(shape, self.covariance * DWELL_US / _NOISE_DWELL_US, rng):
            yield ismrmrd.Acquisition.from_array(
                line, flags=flags.NOISE, sample_time_us=_NOISE_DWELL_US
            )

    @cached_property
    def _echo_encoding(self) -> Complexes:
        assert self.epi
        return self.epi.encoding(self.matrix[0], self.samples, DWELL_US)

    def _acquire(
        self, runs: Iterable[LineBatch], subject: Subject, rng: np.random.Generator
    ) -> Iterator[ismrmrd.Acquisition]:
        for run in runs:
            slices = [subject.lines(slice_, run.positions, run.repetition) for slice_ in run.slices]
            lines = (run.blips[..., None, None] * slices).sum(axis=0)
            if self.epi and run.is_shot:
                lines *= self.epi.phase_errors(len(lines), self.matrix[0], rng)[:, None]
                clean = read_echoes(lines, self._echo_encoding)
            else:
                clean = _read_evenly(lines, self.samples)
            noisy = clean * subject.gain + complex_noise(clean.shape, self.covariance, rng)
            yield from run.acquisitions(noisy, self.heights[run.slices[0]])

    def write(self, path: Path) -> None:
        """Write the scan to a new file."""
        with scan_writer(path, self.header()) as append:
            for acquisition in self.acquisitions():
                append(acquisition)
