"""Ramp sampling: samples at equal times under a trapezoidal gradient, and their regridding."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from exact_grappa.core.arrays import Complexes, Ints, Reals, centred

_REACH = 0.55
"""How far past the last sample a frequency is still solved for. Further out, the noise explodes."""


@dataclass(frozen=True)
class Ramps:
    """One lobe of the readout gradient, with the samples centred on it. Times are in any unit."""

    up: float
    flat: float
    down: float
    dwell: float
    samples: int
    kept: range
    """Those that are not discarded."""
    resolution: int
    """The steps of k that all the samples span: the matrix without its oversampling."""

    @property
    def duration(self) -> float:
        """That of the lobe."""
        return self.up + self.flat + self.down

    def _area(self, time: Reals) -> Reals:
        """Return the area up to (n,) times, less half that of the lobe."""
        time = np.clip(time, 0, self.duration)
        rising, falling = np.maximum(self.up - time, 0), np.maximum(time - self.up - self.flat, 0)
        return self._flat_area(time) + rising**2 / (2 * self.up) - falling**2 / (2 * self.down)

    def _flat_area(self, time: Reals) -> Reals:
        """Return the same, had the flat top gone on in both directions."""
        return time - (3 * self.up + 2 * self.flat + self.down) / 4

    def _times(self, samples: Reals) -> Reals:
        return self.duration / 2 + (samples - self.samples / 2) * self.dwell

    @property
    def step(self) -> float:
        """The distance in k between two samples on the flat top, which is the largest."""
        first, last = self._area(self._times(np.array([0.0, self.samples])))
        return float(self.resolution * self.dwell / (last - first))

    def positions(self) -> tuple[Reals, Reals]:
        """Return a forward line's k, and how far the ramps hold it back, each (sample,).

        A sample lies in the middle of its dwell time. A reversed line has the negatives of both.
        """
        times, scale = self._times(np.array(self.kept) + 0.5), self.step / self.dwell
        k = self._area(times) * scale
        return k, self._flat_area(times) * scale - k


@lru_cache(8)
def regridding(ramps: Ramps) -> tuple[Ints, Complexes]:
    """Return whole frequencies q, and the (q, sample) matrix that gives a forward line there.

    It inverts sinc interpolation in the least-squares sense, as Gadgetron's EPI gadgets do.
    """
    k = ramps.positions()[0]
    q = centred(ramps.resolution | 1)
    q = q[(q > k[0] - _REACH) & (q < k[-1] + _REACH)]
    return q, np.linalg.pinv(np.sinc(k[:, None] - q)).astype(complex)
