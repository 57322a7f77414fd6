"""Tell a measurement of noise from a scan with signal that was given in its place.

The strongest lines of a scan peak at the centre of the readout, where the echo is. Noise has no
peaks, and its spikes fall anywhere along the readout.
"""

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes

_PEAK = 30
"""The power, over the median of its line, from which a sample is a peak. A sample of Gaussian noise
exceeds it with the chance 2^-30, and the centre of k-space does even at an image SNR of 1."""
_STRONGEST, _LEAST_ECHOES = 16, 3
"""Of this many strongest peaks, half must be central, and no fewer than the second number. Spikes
that fall at random do that in under 1 % of the measurements that have any."""
_SHORTEST_LINE = 16
"""In a shorter line, the centre is too large a part of the line to tell an echo from a spike."""


class EchoSearch:
    """Looks through the lines of a noise measurement for echoes, without keeping the lines."""

    def __init__(self) -> None:
        self._peaks: list[tuple[float, bool]] = []
        """The power of the strongest peaks, and whether each is at the centre of its line."""

    def add(self, samples: Complexes, centre: int = 0) -> None:
        """Look at a (coil, sample) line. `centre` is the sample at which it says its echo is."""
        length = samples.shape[1]
        power = (abs(samples).astype(float) ** 2).sum(axis=0)
        peak = int(power.argmax())
        if length < _SHORTEST_LINE or not power[peak] > _PEAK * power.min():
            return
        if power[peak] > _PEAK * np.median(power[power > 0]):
            centres = (centre, length // 2) if centre > 0 else (length // 2,)
            distance = min(abs(peak - sample) for sample in centres)
            self._peaks.append((power[peak], distance <= max(2, length / 32)))
            self._peaks = sorted(self._peaks, reverse=True)[:_STRONGEST]

    def refuse_signal(self) -> None:
        """Raise an ExactGrappaError if the lines so far plainly hold signal."""
        echoes = sum(is_central for _, is_central in self._peaks)
        if echoes >= max(_LEAST_ECHOES, len(self._peaks) / 2):
            raise ExactGrappaError(
                "the noise measurement holds signal: its strongest lines have an echo at the "
                "centre of the readout. Give noise lines, or a scan without excitation (at 0 V)"
            )
