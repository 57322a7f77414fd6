"""The noise of data that Gadgetron's NoiseAdjustGadget has whitened.

That gadget swallows the noise lines, and does not say how many it had, or if it had any. So the
white noise that it should leave is held against an estimate from the data.
"""

import numpy as np

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.arrays import Reals
from exact_grappa.core.covariance.noise import AMPLE_SAMPLES, Noise
from exact_grappa.mrd.header import ScanHeader

_MOST_WHITENED_ERROR = 1.25
"""Empty planes whose power differs from the whitened level by more than this factor, 12 % in the
noise map, contradict it. A prescan of one line leaves Gadgetron's whitening off by about 1.08."""
_SPREAD_OF_EDGES = 25
"""A MAD whose eigenvalues spread by more than this factor is taken to hold the object's edges in
all but the least. Unequal coils spread them by a few, and edges by 40 to 200 at an SNR of 200."""
_MOST_WEAKEST_EXCESS = 1.08
"""The weakest combination of the channels holds little of the signal that rings into empty planes.
Beyond chance, it may exceed the whitened level by this factor, 4 % in the noise map."""
_CHANCE_BELOW, _CHANCE_ABOVE = 2, 6
"""How far the least eigenvalue of white noise may lie from the Marchenko-Pastur edge, in units of
its Tracy-Widom scale. Chance passes either limit in about one of 10,000 estimates."""


def _may_be_unit_noise(eigenvalues: Reals, samples: int | None) -> bool:
    """Say whether an estimate's ascending eigenvalues may be those of signal and of unit noise.

    `samples` is the size of an estimate from empty planes, and None for the MAD.
    """
    # Signal inflates the largest eigenvalues, so only the lower ones can show unequal coils.
    low, middle = np.percentile(eigenvalues, [25, 60], method="lower")
    if not samples and eigenvalues[-1] > _SPREAD_OF_EDGES * low:
        return bool(low > 1 / 3 and eigenvalues[0] < 2.5)
    if not (1 / 3 < low < 2.5 and middle < 2.5 * low):
        return False
    if not samples:  # Only empty planes are free of signal, and can test the level closely.
        return True
    chance = 4 / np.sqrt(samples * len(eigenvalues))
    return bool(abs(np.log(np.median(eigenvalues))) <= np.log(_MOST_WHITENED_ERROR) + chance)


def whitened_noise(estimate: Noise, readout: Readout, header: ScanHeader) -> Noise | None:
    """Return the white noise that Gadgetron's NoiseAdjustGadget leaves, if the data bear it out.

    Args:
        estimate: The noise as estimated from the data. Signal can only have raised it.
        readout: The readout of the scan.
        header: Its header, which gives the relativeReceiverNoiseBandwidth, b.
    """
    noise_bandwidth, encoding = header.noise_bandwidth, header.encodings[0]
    eigenvalues = np.linalg.eigvalsh(estimate.covariance)
    # That gadget leaves a variance of 2 b over the whole band, or of 1 if a dwell time is 0. Only
    # the estimate can show that the dwell time of the noise lines was 0.
    level = 2 * noise_bandwidth
    if not (readout.dwell and eigenvalues.mean() > 0.8 * min(level, 1.5)):
        level = 1
    # The passband of a real receiver has 1 / b of that. A low estimate shows a flat spectrum.
    # RemoveROOversamplingGadget leaves only the passband, and a header that states oversampling.
    kept_samples = min(readout.encoded, encoding.recon.matrix[2])
    was_oversampled = readout.passband < 1 or encoding.encoded.matrix[2] > kept_samples
    # Empty planes show the level well enough even if the header says nothing. The MAD does not.
    may_be_filtered = was_oversampled or estimate.profile is not None or bool(estimate.samples)
    if may_be_filtered and eigenvalues.mean() > level / noise_bandwidth**0.5:
        level /= noise_bandwidth
    if not _may_be_unit_noise(eigenvalues / level, estimate.samples):
        return None
    covariance = np.diag(np.full(len(eigenvalues), level, complex))
    return Noise(covariance, "whitened", profile=estimate.profile)


def inexact_whitening(estimate: Noise, whitened: Noise) -> Diagnostic | None:
    """Return a warning if planes without an object show that the noise is only roughly white.

    A short prescan leaves some combinations of the channels with less noise than the whitened
    level, and others with more: one line for 32 coils makes the noise map 10 % too low. Signal can
    raise the stronger combinations too, so only the weakest one is tested.

    Args:
        estimate: The noise as estimated from the data.
        whitened: What `whitened_noise` returned for that estimate.
    """
    if not estimate.samples:  # The MAD is too rough to tell.
        return None
    channels, samples = len(estimate.covariance), estimate.samples
    weakest = np.linalg.eigvalsh(estimate.covariance)[0] / whitened.covariance[0, 0].real
    ratio = channels / samples
    scale = (1 - ratio**0.5) * (channels**-0.5 - samples**-0.5) ** (1 / 3) / samples**0.5
    # Even an ample prescan leaves some spread, which adds to that of the estimate.
    lowest = (1 - (ratio + 1 / AMPLE_SAMPLES) ** 0.5) ** 2 - _CHANCE_BELOW * scale
    highest = ((1 - ratio**0.5) ** 2 + _CHANCE_ABOVE * scale) * _MOST_WEAKEST_EXCESS
    if lowest <= weakest <= highest:
        return None
    text = (
        "the data are only roughly whitened: the weakest combination of their channels has "
        f"{weakest:.2f} times the noise power that NoiseAdjustGadget should leave. The noise is "
        "estimated from the data in the planes that hold no object, so the maps are less certain; "
        "check that this gadget had a long noise measurement, and check the header's "
        "relativeReceiverNoiseBandwidth"
    )
    return warning("whitening-inexact", text)
