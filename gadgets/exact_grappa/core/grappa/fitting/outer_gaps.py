"""Decide whether a mask can do without the lines that no kernel reaches.

A random mask, such as fastMRI's, has a few wide gaps by chance. Leaving those lines zero costs some
detail, as partial Fourier does. A scan that is too sparse throughout, that lacks its inner lines or
that was cut short gives no usable image, and `kernel=auto` refuses it.
"""

import numpy as np

from exact_grappa.core.arrays import Bools, Ints

_INNER_SHARE = 1 / 8
"""Inner lines lie within this share of the matrix from its centre, where most of the signal is."""
_REGULAR_SHARE = 0.7
"""In a lattice, one width or two neighbouring ones make up at least this share of the gaps. In a
random mask that is sparse enough to strand lines, they make up under a half."""


def are_outer_gaps(mask: Bools, stranded: Ints, reach: int) -> bool:
    """Say whether lines may stay zero, although the scan covers them.

    Args:
        mask: (z, y): the acquired lines.
        stranded: (line, 2): the (z, y) of the missing lines that have no source.
        reach: How many lines away a kernel that fits in the ACS can find a source.
    """
    steps = np.concatenate([_steps_across_gaps(mask), _steps_across_gaps(mask.T)])
    if len(steps) == 0 or np.median(steps) > 2 * reach + 1:
        return False  # Wide gaps are the rule.
    from_centre = abs(stranded - np.array(mask.shape) // 2)
    if (from_centre <= reach).all(axis=1).any():
        return False
    if _is_random(steps):
        return True
    is_inner = (from_centre <= _INNER_SHARE * np.array(mask.shape)).all(axis=1)
    return not is_inner.any() and not _is_cut_short(mask, stranded, steps.max())


def _steps_across_gaps(mask: Bools) -> Ints:
    """Return the distances along the last axis between acquired lines that have a gap between."""
    rows, columns = np.nonzero(mask)
    steps = np.diff(columns)[np.diff(rows) == 0]
    return steps[steps > 1]


def _is_random(steps: Ints) -> bool:
    counts = np.bincount(steps)
    return bool((counts[:-1] + counts[1:]).max() < _REGULAR_SHARE * len(steps))


def _is_cut_short(mask: Bools, stranded: Ints, widest_step: int) -> bool:
    """Say whether the acquired lines stop further from an edge than any gap among them is wide."""
    acquired = np.argwhere(mask)
    beyond = np.maximum(acquired.min(axis=0) - stranded, stranded - acquired.max(axis=0))
    return bool(beyond.max() >= widest_step)
