"""Decide between a very short prescan and an estimate from the imaging data.

The maps are corrected for the bias of a short prescan, but not for its scatter. With 1.5 samples
for each coil, that leaves the noise map and g off by 10 to 17 % (RMS, simulated with 8 and 32
coils). Planes that hold no object give 2 % on the same scans.
"""

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.covariance.noise import Noise

_LEAST_PER_COIL, _LEAST_SAMPLES = 4, 64
"""A prescan with fewer samples than this for each coil, or in all, is too short. The correction of
its bias is tested from 4 samples a coil on, and 64 samples give one coil's noise to 6 %."""
_LEAST_PER_COIL_AGAINST_MAD = 2
"""The wavelet MAD gives g to about 4 %, but edges can raise its level by 25 %. So it replaces only
a prescan with fewer samples than this for each coil, which gives g to 10 % at best."""
_MOST_MAD_EXCESS = 1.35
"""Even such a prescan knows the mean noise power of the coils. A MAD that differs from it by more
than this factor, 16 % in the noise map, is the worse of the two."""


def is_too_short(prescan: Noise) -> bool:
    """Say whether the noise of a prescan is so uncertain that the data may tell it better."""
    least = max(_LEAST_PER_COIL * len(prescan.covariance), _LEAST_SAMPLES)
    return prescan.samples is not None and prescan.samples < least


def is_better(estimate: Noise, prescan: Noise) -> bool:
    """Say whether an estimate from the data is better than a prescan that `is_too_short`."""
    if estimate.source == "background":  # It has at least 96 samples, and 8 for each coil.
        return True
    assert prescan.samples
    if prescan.samples >= _LEAST_PER_COIL_AGAINST_MAD * len(prescan.covariance):
        return False
    ratio = np.trace(estimate.covariance).real / np.trace(prescan.covariance).real
    return bool(1 / _MOST_MAD_EXCESS < ratio < _MOST_MAD_EXCESS)


def how_estimated(estimate: Noise) -> str:
    """Return the words for a message that say how the noise was estimated from the data."""
    return "by the wavelet MAD" if estimate.source == "mad" else "in the planes that hold no object"


def replaced_warning(samples: int, estimate: Noise) -> Diagnostic:
    """Return the warning that an estimate is used in place of a prescan of so many samples."""
    text = (
        f"the noise prescan is too short ({samples} samples for {len(estimate.covariance)} coils) "
        f"and is not used: the noise is estimated from the data {how_estimated(estimate)}, so the "
        "maps are less certain"
    )
    return warning("prescan-too-short", text)
