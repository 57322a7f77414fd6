"""An echo train: its trapezoid, and the phase errors that give a ghost.

A sample is the Fourier sum of the object at the k that the gradient has reached. None of the
reconstruction's matrices is used, so that the simulator can check them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Reals, centred, phasors

NAVIGATORS = 3
_DELAY = 0.2
"""The part of each ramp that is not sampled."""


class Trapezoid(NamedTuple):
    """One lobe of the readout gradient, in microseconds. The samples are centred on it."""

    ramp: int
    flat_top: int
    delay: int

    def area(self, time: Reals) -> Reals:
        """Return the area from the middle of the lobe to a time counted from there."""
        on_ramp = np.maximum(abs(time) - self.flat_top / 2, 0)
        return time - np.sign(time) * on_ramp**2 / (2 * self.ramp)


@dataclass(frozen=True)
class Epi:
    """An EPI readout. Phases are in radians."""

    shots: int = 1
    """Interleaved along y, in each partition."""
    ramp: float = 0.3
    """The length of each ramp over that of the sampling. With 0, the samples are evenly spaced."""
    ghost: tuple[float, float] = (0.4, 1.0)
    """The forward echoes' phase less the reversed ones': at the centre, and its rise from there to
    the edge of the field of view along x."""
    drift: float = 0.02
    """What each echo adds to the phase, from the first navigator on."""
    variation: float = 0.0
    """The relative standard deviation of these three, from one shot to the next."""
    flash: bool = False
    """Whether the calibration lines are FLASH, and not EPI."""
    stylesheet: bool = False
    """Whether the header is as siemens_to_ismrmrd's EPI stylesheet writes it: its trajectory is
    `epi`, not `cartesian`, and its encoded x leaves out the oversampling."""

    def trapezoid(self, duration: float) -> Trapezoid:
        """Return the lobe for a sampling of that many microseconds."""
        if not (ramp := round(self.ramp * duration)):
            return Trapezoid(0, 0, 0)
        delay = round(_DELAY * ramp)
        return Trapezoid(ramp, round(duration) + 2 * delay - 2 * ramp, delay)

    def encoding(self, size: int, samples: int, dwell: float) -> Complexes:
        """Return what takes a line along x to a forward echo's samples, (x, sample).

        A reversed echo visits -k, so its matrix is the conjugate.
        """
        lobe = self.trapezoid(samples * dwell)
        k = centred(samples) / samples
        if lobe.ramp:
            middles = (np.arange(samples) + 0.5 - samples / 2) * dwell
            k = lobe.area(middles) / (2 * lobe.area(np.array(samples * dwell / 2)))
        return (phasors(centred(size), -k) / np.sqrt(samples)).astype(np.complex64)

    def phase_errors(self, echoes: int, size: int, rng: np.random.Generator) -> Complexes:
        """Return the factor on each echo of one shot, navigators included, (echo, x)."""
        errors = np.array([*self.ghost, self.drift])
        offset, slope, drift = errors * (1 + self.variation * rng.standard_normal(3))
        between = offset + slope * centred(size) / (size / 2)
        half = np.where(reversed_echoes(echoes), -0.5, 0.5)
        phase = np.outer(half, between) + drift * np.arange(echoes)[:, None]
        return np.exp(1j * phase).astype(np.complex64)


def reversed_echoes(echoes: int) -> Bools:
    """Return which echoes of a shot are reversed: the first navigator, and every other from it."""
    return np.arange(echoes) % 2 == 0


def read_echoes(lines: Complexes, encoding: Complexes) -> Complexes:
    """Sample a shot's (echo, coil, x) lines, and return (echo, coil, sample) in time order."""
    samples = np.empty((*lines.shape[:2], encoding.shape[1]), np.complex64)
    backwards = reversed_echoes(len(lines))
    samples[backwards] = lines[backwards] @ encoding.conj()
    samples[~backwards] = lines[~backwards] @ encoding
    return samples
