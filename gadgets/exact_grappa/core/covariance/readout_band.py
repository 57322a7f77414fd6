"""The band of readout frequencies that a scan acquired, as the estimates of its noise need it.

An asymmetric echo, or an image that is interpolated along x, leaves part of kx empty. The noise is
then white only within the acquired *band*, and neighbouring *planes*, the positions along x, share
their noise. A band is the lowest and the highest acquired kx, in cycles per plane.
"""

from exact_grappa.core.arrays import Ints, centred

WHOLE_BAND = (-0.5, 0.5)
"""The band of a full readout."""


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
