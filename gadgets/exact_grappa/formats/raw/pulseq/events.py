"""The gradients and RF pulses of a sequence, reduced to what decides the path through k-space.

Times are in seconds from the start of the event's block. Gradients are in Hz/m, so their area is k
in cycles per metre.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from exact_grappa.core.arrays import Reals


@dataclass(frozen=True, eq=False)
class Gradient:
    """A gradient on one axis. It is linear between its corners, and 0 outside them.

    Attributes:
        times: The time of each corner, (corner,).
        amplitudes: The gradient at each corner, (corner,).
    """

    times: Reals
    amplitudes: Reals

    @classmethod
    def of(cls, event: Any) -> "Gradient":
        """Convert a gradient of pypulseq's."""
        if event.type == "trap":
            durations = [event.delay, event.rise_time, event.flat_time, event.fall_time]
            return cls(np.cumsum(durations), event.amplitude * np.array([0.0, 1, 1, 0]))
        if event.time_id > 0:  # The shape lists its corners.
            return cls(event.delay + event.tt, event.waveform)
        # The samples lie within the steps of a raster, and the two ends are stated apart.
        times = np.r_[0, event.tt, event.tt[-1] + event.tt[0]]
        return cls(event.delay + times, np.r_[event.first, event.waveform, event.last])

    @cached_property
    def areas(self) -> Reals:
        """The area up to each corner, (corner,)."""
        heights = (self.amplitudes[1:] + self.amplitudes[:-1]) / 2
        return np.append(0, np.cumsum(np.diff(self.times) * heights))

    def at(self, time: Reals) -> Reals:
        """Return the gradient at some times."""
        return np.interp(time, self.times, self.amplitudes, left=0, right=0)

    def area_until(self, time: Reals) -> Reals:
        """Return the area from the start of the block up to some times."""
        time = np.clip(time, self.times[0], self.times[-1])
        corner = np.searchsorted(self.times, time, side="right") - 1
        height = (self.amplitudes[corner] + self.at(time)) / 2
        return self.areas[corner] + (time - self.times[corner]) * height


NO_GRADIENT = Gradient(np.zeros(2), np.zeros(2))


class Pulse(NamedTuple):
    """An RF pulse.

    Attributes:
        centre: The time at which it is taken to act.
        flip: Its flip angle in degrees.
        frequency: Its offset in Hz, which selects a slice.
        phase: Its phase in radians.
        use: Such as "excitation" or "refocusing". It is "undefined" before version 1.5.
    """

    centre: float
    flip: float
    frequency: float
    phase: float
    use: str

    @classmethod
    def of(cls, event: Any) -> "Pulse":
        """Convert a pulse of pypulseq's."""
        flip = 360 * abs(np.sum(event.signal[:-1] * np.diff(event.t)))
        centre = event.delay + event.center
        return cls(centre, flip, event.freq_offset, event.phase_offset, event.use)


class Course(NamedTuple):
    """The timing of a readout, and the gradients of its block. Many readouts share one.

    Attributes:
        samples: The number of samples.
        dwell: The time from one sample to the next.
        delay: The time at which the first sample's dwell time begins.
        gradients: Those on the sequence's x, y and z axes.
    """

    samples: int
    dwell: float
    delay: float
    gradients: tuple[Gradient, ...]

    def k_after(self, dwells: Reals) -> Reals:
        """Return how far k has moved in the block, (time, 3), so many dwell times into sampling."""
        times = self.delay + dwells * self.dwell
        return np.column_stack([gradient.area_until(times) for gradient in self.gradients])

    def k(self) -> Reals:
        """Return that for each sample, (sample, 3). It lies in the middle of its dwell time."""
        return self.k_after(np.arange(self.samples) + 0.5)
