"""Recognise channels that are principal components, which a multiband scan cannot use.

Gadgetron's PCACoilGadget finds one mixing of the channels for each slice counter. The references of
a group then no longer share their channels with the collapsed lines. The gadget also holds back a
slice's lines until it has 100 of them, or one that is flagged as the last in its slice. A short
reference may therefore never arrive.
"""

from collections.abc import Sequence

import numpy as np

from exact_grappa.core.kspace.lines import Lines

PRINCIPAL_COMPONENTS = (
    "The slices' channels fall in strength, as principal components do. Gadgetron's "
    "PCACoilGadget mixes each slice's channels differently, and holds back slices with few lines, "
    "so take it out of the chain if it is there; the setting virtual_coils compresses the coils"
)
_LEAST_CHANNELS = 4
"""Fewer physical coils are too often in the order of their strength by chance."""
_LEAST_FIRST_SHARE = 0.6
"""The strongest quarter of principal components holds far more of the power than this."""
_MOST_SLICES = 0.75
"""The share of the slices that must show it. Those at the ends of a stack may hold only noise."""


def _falls_in_strength(lines: Lines) -> bool:
    samples = lines.slab(slice(None)).astype(complex)
    power = np.sum(abs(samples) ** 2, axis=(0, 1))
    first, second, third, last = (part.mean() for part in np.array_split(power, 4))
    is_steep = first > _LEAST_FIRST_SHARE * (first + second + third + last)
    return bool(power.argmax() <= 1 and is_steep and second > max(third, last))


def are_principal_components(slices: Sequence[Lines]) -> bool:
    """Say whether the channels of most of these slices fall steeply in strength."""
    if not slices or slices[0].coils < _LEAST_CHANNELS:
        return False
    return sum(map(_falls_in_strength, slices)) >= _MOST_SLICES * len(slices)
