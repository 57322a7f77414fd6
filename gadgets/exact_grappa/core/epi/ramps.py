"""Ramp sampling: where the samples lie under a trapezoidal gradient, and how they are regridded.

EPI samples at equal times while the readout gradient rises and falls, so the samples crowd together
at both ends of a line. Regridding interpolates them to equal steps of k. It is one matrix, which
assembly joins with the FFT along x, and from which the maps take the noise along x.

k is in steps of the matrix without its oversampling: one step is one cycle over the field of view.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from exact_grappa.core.arrays import Ints, Reals, centred

_REACH = 0.55
"""How far beyond the outermost samples a frequency is still solved for, in steps of k. It is just
over the half step that an edge of the matrix can lie beyond them. Further out, the samples hardly
determine the frequency, and its noise explodes."""


@dataclass(frozen=True)
class Ramps:
    """One lobe of the readout gradient, with the samples centred on it in time.

    The four times may have any unit, as long as it is the same.

    Attributes:
        up: The time for which the gradient rises.
        flat: The time for which it is constant.
        down: The time for which it falls.
        dwell: The time from one sample to the next.
        samples: The number of samples in a line, including any that are to be discarded.
        kept: The indices of the samples that are not discarded.
        resolution: The steps of k that all the samples span: the encoded matrix along x, without
            its oversampling.
    """

    up: float
    flat: float
    down: float
    dwell: float
    samples: int
    kept: range
    resolution: int

    @property
    def duration(self) -> float:
        """The time from the start of the lobe to its end."""
        return self.up + self.flat + self.down

    def _area(self, time: Reals) -> Reals:
        """Return the area under a lobe of height 1 up to each time, less half its whole area.

        This is proportional to k, which is thus 0 in the middle of the lobe's area.
        """
        time = np.clip(time, 0, self.duration)
        until_flat_top = np.maximum(self.up - time, 0)
        since_flat_top = np.maximum(time - self.up - self.flat, 0)
        return (
            self._area_without_ramps(time)
            + until_flat_top**2 / (2 * self.up)
            - since_flat_top**2 / (2 * self.down)
        )

    def _area_without_ramps(self, time: Reals) -> Reals:
        """Return what `_area` would be if the flat top went on in both directions."""
        return time - (3 * self.up + 2 * self.flat + self.down) / 4

    def _times(self, dwells: Reals) -> Reals:
        """Convert dwell times since the start of sampling into times since the lobe's start."""
        return self.duration / 2 + (dwells - self.samples / 2) * self.dwell

    @cached_property
    def step(self) -> float:
        """The distance in k between two samples on the flat top. Above 1, the image would fold."""
        first, last = self._area(self._times(np.array([0.0, self.samples])))
        return float(self.resolution * self.dwell / (last - first))

    def positions(self) -> tuple[Reals, Reals]:
        """Return where the kept samples of a forward line lie in k-space.

        Each sample is taken to lie in the middle of its dwell time.

        Returns:
            The k of each sample, and how far that k falls short of where a constant gradient would
            have put the sample. The second gives the phase error of a slice that is off centre
            along x. Both are (sample,), and a reversed line has their negatives.
        """
        times = self._times(np.array(self.kept) + 0.5)
        k_per_area = self.step / self.dwell
        k = self._area(times) * k_per_area
        return k, self._area_without_ramps(times) * k_per_area - k


@lru_cache(8)
def regridding(ramps: Ramps) -> tuple[Ints, Reals]:
    """Return the matrix that interpolates a forward line to equal steps of k.

    An object within the field of view gives the samples s(k) = sum_q sinc(k - q) s(q), over whole
    q. The matrix inverts that in the least-squares sense, as Gadgetron's EPI gadgets do.

    Returns:
        The whole frequencies q that the samples determine, (q,), and the (q, sample) matrix. Both
        are cached, and must not be changed.
    """
    k, _ = ramps.positions()
    q = centred(ramps.resolution | 1)  # An odd count, so that an even matrix has both its ends.
    q = q[(q > k[0] - _REACH) & (q < k[-1] + _REACH)]
    return q, np.linalg.pinv(np.sinc(k[:, None] - q))
