"""The size of the window for `kernel=auto`. `auto_kernel` then chooses the sources within it.

The window is the smallest that surrounds most missing lines with acquired ones. It then grows for
as long as the ACS can determine its weights. A kernel that has few placements in the ACS learns the
centre of this object's k-space instead of the coils, and does worse than a line of zeros. So the
ACS limits the window before anything else. docs/method/image-quality.md measures the result.

A tap is one point of the kernel along the readout. A half size is the number of lines that the
window reaches to each side of its target.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, distinct_rows
from exact_grappa.core.kspace.sampling import Sampling, neighbours_in, window_offsets

REACH = 7
"""No source is looked for more lines away. It just spans the gaps of an acceleration of 8."""
UNKNOWNS_BUDGET = 288
"""A kernel grows only within this many unknowns, which bounds the time of a solve. It is the size
of a 3 x 3 kernel on 32 coils, so such an array keeps the smallest window."""
MANY_NEIGHBOURHOODS = 300
"""Each distinct set of sources needs its own solve. Lattices have far fewer sets than this, and a
random mask in a large window has far more."""
FEW_SOURCES = 4
"""The sources that a line keeps when it must do with few. They can still surround it in y and z."""

_SURROUNDED_SHARE = 0.8
"""The share of the targets that must have sources on opposite sides. This gives a lattice 3 lines
at R = 2, 5 at R = 3 and 7 at R = 4, and lets a random mask leave some lines out."""
_OPPOSITE_COSINE = -0.5
"""Two sources are on opposite sides of their target if they are over 120 degrees apart."""
_MOST_TARGETS = 4096
"""The targets that judge a window. So many give a share to within about 1 %."""
_LEAST_TAPS, _MOST_TAPS = 3, 7
"""The range of the kernel's length. Each tap adds unknowns, and reaches less related samples."""
_MOST_GROWN_HALF = 3
"""A window that surrounds its targets already grows to no more than 7 lines."""
_EQUATIONS_PER_UNKNOWN = 4
"""A window grows only while the fit stays this overdetermined, so that it does not learn noise."""
_PLACEMENTS_TO_GROW = 16
"""It must also keep this many placements in the ACS, so that it does not learn the object."""
_COLLAPSED_TAPS = 5
"""The taps for simultaneous slices, which gives them a 5 x 5 kernel at R = 2."""
_COLLAPSED_UNKNOWNS = 480
"""Their budget for a wider window. It allows four sources of 5 taps on up to 24 coils."""


class Window(NamedTuple):
    """A kernel's extent: its taps along the readout, and its (z, y) half sizes."""

    taps: int
    half: Ints

    @property
    def kernel_size(self) -> tuple[int, int, int]:
        """The size along (x, y, z)."""
        size_z, size_y = (2 * self.half + 1).tolist()
        return self.taps, size_y, size_z


def _surrounded_share(sampling: Sampling, targets: Ints, half_z: int, half_y: int) -> float:
    """Return the share of the targets that have sources on opposite sides within a window."""
    offsets = window_offsets(half_z, half_y)
    direction = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    opposite = (direction @ direction.T < _OPPOSITE_COSINE).astype(np.float32)
    present = neighbours_in(sampling.mask, targets, offsets)
    has_opposite = present.astype(np.float32) @ opposite > 0
    surrounded = (present & has_opposite).any(axis=1)
    # At the edge of k-space no window can surround a line.
    interior = neighbours_in(sampling.support, targets, offsets).all(axis=1)
    return float(surrounded[interior].mean()) if interior.any() else 0.0


def _surrounding_half(sampling: Sampling, targets: Ints, largest: Ints) -> Ints:
    """Return the half sizes of the smallest window that surrounds enough targets, or the most."""

    def area(half: tuple[int, ...]) -> int:
        half_z, half_y = half
        return (2 * half_z + 1) * (2 * half_y + 1)

    candidates = product(*(range(min(1, limit), limit + 1) for limit in largest))
    shares: dict[tuple[int, ...], float] = {}
    for half in sorted(candidates, key=area):
        shares[half] = _surrounded_share(sampling, targets, *half)
        if shares[half] >= _SURROUNDED_SHARE:
            break
    return np.array(max(shares, key=lambda half: shares[half]))


def choose_window(sampling: Sampling, acs: Bools, planes: int, coils: int) -> Window:
    """Return the window for a slice or a volume that is excited alone.

    Args:
        sampling: The acquired lines, and the lines that the scan covers.
        acs: The (z, y) mask of the calibration lines, in their bounding box.
        planes: The number of points along the readout.
        coils: The number of independent channels.
    """
    targets = np.argwhere(sampling.missing)
    if len(targets) > _MOST_TARGETS:
        chosen = np.random.default_rng(0).choice(len(targets), _MOST_TARGETS, replace=False)
        targets = targets[chosen]
    extent = np.ptp(np.argwhere(sampling.support), axis=0)
    acs_lines = np.array(acs.shape)

    def present(half: Ints) -> Bools:
        return neighbours_in(sampling.mask, targets, window_offsets(*half))

    def typical_sources(half: Ints) -> float:
        return np.percentile(present(half).sum(axis=1), 75)

    def is_affordable(taps: int, half: Ints) -> bool:
        unknowns = typical_sources(half) * taps * coils
        placements = np.maximum(0, acs_lines - 2 * half).prod()
        if unknowns > min(UNKNOWNS_BUDGET, placements * planes / _EQUATIONS_PER_UNKNOWN):
            return False
        if placements < _PLACEMENTS_TO_GROW:
            return False
        neighbourhoods, _ = distinct_rows(np.packbits(present(half), axis=1))
        return len(neighbourhoods) <= MANY_NEIGHBOURHOODS

    # To surround its targets, a window may span about half of the ACS.
    largest = np.minimum(extent, np.clip((acs_lines - 3) // 4, 1, REACH))
    half = _surrounding_half(sampling, targets, largest)

    # The taps grow first, since they cost the image and the maps next to nothing.
    taps = _LEAST_TAPS if planes >= _LEAST_TAPS else 1
    while taps + 2 <= min(_MOST_TAPS, planes / 4) and is_affordable(taps + 2, half):
        taps += 2

    # Merely to be better, a window may span about a third of the ACS.
    largest = np.minimum(extent, acs_lines // 6 - 1)
    for size in range(2, _MOST_GROWN_HALF + 1):
        wider = np.maximum(half, np.minimum(size, largest))
        if typical_sources(wider) > typical_sources(half) and is_affordable(taps, wider):
            half = wider
    return Window(taps, half)


def choose_collapsed_window(mask: Bools, acs: Bools, planes: int, coils: int) -> Window:
    """Return the window for 2D lines that hold several simultaneous slices.

    An acquired line sees at least the next acquired line on each side. With few coils, the window
    reaches further. `mask` marks the acquired lines; the rest is as in `choose_window`.
    """
    gaps = np.diff(np.flatnonzero(mask[0]))
    step = min(int(np.median(gaps)), REACH) if len(gaps) else 1
    odd_third_of_readout = planes // 3 | 1
    taps = min(_COLLAPSED_TAPS, odd_third_of_readout)
    half_y = step
    if FEW_SOURCES * taps * coils <= _COLLAPSED_UNKNOWNS:
        two_sources_a_side = max(2, 2 * step - 1)
        half_y = max(step, min(two_sources_a_side, (acs.shape[1] - 3) // 4, REACH))
    return Window(taps, np.array([0, half_y]))
