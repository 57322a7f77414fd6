"""The band of readout frequencies that a scan acquired, as the estimates of its noise need it.

An asymmetric echo, or an image that is interpolated along x, leaves part of kx empty. The noise is
then white only within the acquired *band*, and neighbouring *planes*, the positions along x, share
their noise. A band is the lowest and the highest acquired kx, in cycles per plane.
"""

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Ints, centred

WHOLE_BAND = (-0.5, 0.5)
"""The band of a full readout."""
_SYMMETRIC = 0.9
"""An echo counts as asymmetric if its short side is below this share of its long side, by more than
the one sample by which the sides of any even readout differ."""
_TAPERED_SHARE = 1 / 3
"""The share of such an echo that is tapered at each end. With an echo of 3 / 4, that is all of the
short side. It costs a third of the independent samples."""


def acquired_frequencies(planes: int, band: tuple[float, float]) -> Ints:
    """Return the whole kx of an FFT over `planes` that lie in a band, counted from the centre."""
    kx = centred(planes)
    lowest, highest = band
    return kx[(kx >= lowest * planes - 0.5) & (kx <= highest * planes + 0.5)]


def acquired_share(planes: int, band: tuple[float, float]) -> float:
    """Return the share of the frequencies of an FFT over `planes` that lie in a band.

    It is also the number of independent noise samples that each plane of a line is worth.
    """
    lowest, highest = band
    return min(1, highest - lowest + 1 / planes)


def without_ringing(samples: Complexes, band: tuple[float, float]) -> tuple[Complexes, float]:
    """Taper both ends of an asymmetric echo, which would ring into the empty planes.

    That ringing is about equally strong in every line, so it would pass for noise. Untapered, it
    can raise the estimate by half at an SNR of 25.

    Args:
        samples: (x, line, coil): lines after the FFT along the readout.
        band: Their acquired band. If it is symmetric, the samples are returned as they are.

    Returns:
        Samples with the same noise power, and the number of independent ones that each is worth.
    """
    planes, (lowest, highest) = len(samples), band
    short_side, long_side = sorted([-lowest, highest])
    if short_side + 1 / planes >= _SYMMETRIC * long_side:
        return samples, acquired_share(planes, band)
    kx = acquired_frequencies(planes, band)
    from_end = np.minimum(kx / planes - lowest, highest - kx / planes)
    rise = np.clip(from_end / (_TAPERED_SHARE * (highest - lowest)), 0, 1)
    weights = np.zeros(planes, np.float32)
    weights[kx] = np.sin(np.pi / 2 * rise) ** 2
    weights /= np.sqrt(np.mean(weights[kx] ** 2))
    tapered = scipy.fft.ifft(scipy.fft.fft(samples, axis=0) * weights[:, None, None], axis=0)
    return tapered, float(np.sum(weights**2) ** 2 / np.sum(weights**4) / planes)
