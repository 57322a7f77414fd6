"""What a ky-kz mask says about a scan: the lines that it covers, and its fully sampled centre.

The *mask* marks the acquired lines. The *support* marks the lines that the scan covers: the
acquired ones, and the missing ones that GRAPPA is to fill. Lines outside the support stay zero, as
in partial Fourier or outside an elliptical shutter.

Each volume gets its `Sampling` when it is assembled. The fit then reads from it which lines need
weights, and the maps read how noisy each line is. All masks are (z, y), with the centre of k-space
at `size // 2`.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals, centred

_MOST_EXTRA_REACH = 8
"""How many more times the acquired lines are widened by one line to close the gaps among them, in
the search for a shutter. Without a bound, one large hole would explain any empty corner."""
_MOST_ASYMMETRY = 2
"""By how many lines the two sides of an axis may differ without being partial Fourier. An even
matrix alone has one more line on the negative side."""
_LEAST_BLOCK_3D, _LEAST_BLOCK_2D = 3, 4
"""The side of the smallest block of adjacent lines that counts as fully sampled. It is larger in a
2D scan, because along a single phase axis three lines in a row are often chance."""
_LEAST_BLOCKS_OFF_CENTRE = 3
"""The area, in those smallest blocks, from which a fully sampled region is believed although it
does not touch the centre of k-space. Random sampling makes smaller regions by chance."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """Which lines of one volume were acquired, which are to be filled, and how noisy they are.

    Attributes:
        mask: (z, y): the acquired lines.
        support: (z, y): the lines that the scan covers, acquired or to be filled.
        variance: (z, y): the noise variance of each acquired line at one x, after the FFT along
            the readout, in units of the covariance of one sample. It is 1 for a full readout that
            was acquired once, and 1/2 for the mean of two.
    """

    mask: Bools
    support: Bools
    variance: Reals

    @classmethod
    def plain(cls, mask: Bools, support: Bools | None = None) -> "Sampling":
        """Return a sampling of full readouts, each acquired once.

        Without a `support`, the scan covers the whole matrix.
        """
        if support is None:
            support = np.ones_like(mask)
        return cls(mask, support, mask.astype(float))

    @property
    def acceleration(self) -> float:
        """The effective acceleration R_eff: support lines over acquired lines."""
        return float(self.support.sum() / self.mask.sum())

    @property
    def missing(self) -> Bools:
        """(z, y): the lines to fill."""
        return self.support & ~self.mask

    def same_as(self, other: "Sampling") -> bool:
        """Say whether both samplings have the same lines, with the same noise up to rounding."""
        return self is other or (
            np.array_equal(self.mask, other.mask)
            and np.array_equal(self.support, other.support)
            and np.allclose(self.variance, other.variance, rtol=1e-12, atol=0)
        )


def central_lines(shape: tuple[int, ...], side: int) -> Bools:
    """Mark a square at the centre of a (z, y) matrix, whose `side` is an even number of lines."""
    along_z, along_y = (abs(centred(size) + 0.5) < side / 2 for size in shape)
    return np.outer(along_z, along_y)


def window_offsets(half_z: int, half_y: int) -> Ints:
    """List the neighbours of a line within a kernel's window, nearest first.

    Args:
        half_z: How many lines the window reaches to either side along z.
        half_y: The same along y.

    Returns:
        (offset, 2): the (z, y) offsets, without (0, 0). Opposite offsets follow each other, so
        that the first few of the list surround the line evenly.
    """
    offsets = np.argwhere(np.ones((2 * half_z + 1, 2 * half_y + 1))) - (half_z, half_y)
    z, y = offsets.T
    nearest_first = np.lexsort((y, z, z * y, abs(z), z * z + y * y))  # The last key decides first.
    return offsets[nearest_first][1:]


def neighbours_in(mask: Bools, positions: Ints, offsets: Ints) -> Bools:
    """Say which neighbours of the given lines a (z, y) mask marks.

    Args:
        mask: The mask to read. It does not wrap: beyond its edges it counts as false.
        positions: (position, 2): the (z, y) of lines within the matrix.
        offsets: (offset, 2): the (z, y) steps from a line to its neighbours.

    Returns:
        (position, offset): the mask at each position plus each offset.
    """
    margin = int(np.abs(offsets).max(initial=0))
    padded = np.pad(mask, margin)
    strides = np.array([padded.shape[1], 1])
    flat_positions = (positions + margin) @ strides
    return padded.ravel()[flat_positions[:, None] + offsets @ strides]


def _widened(mask: Bools) -> Bools:
    """Return the mask widened by one line all round."""
    padded = np.pad(mask, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]


def _lower_hull(rows: Ints, first_columns: Ints) -> Reals:
    """Return the least y of the convex hull of (z, y) points, at each z from first to last.

    This is Andrew's monotone chain. The `rows` ascend.
    """
    corners: list[tuple[int, int]] = []
    for z, y in zip(rows.tolist(), first_columns.tolist(), strict=True):
        while len(corners) > 1:
            (z0, y0), (z1, y1) = corners[-2:]
            last_corner_is_convex = (y1 - y0) * (z - z0) < (y - y0) * (z1 - z0)
            if last_corner_is_convex:
                break
            corners.pop()
        corners.append((z, y))
    corner_z, corner_y = np.transpose(corners)
    edge = np.interp(np.arange(rows[0], rows[-1] + 1), corner_z, corner_y)
    return edge - 1e-9  # A line that lies on the edge is inside, however the slope was rounded.


def convex_hull(mask: Bools) -> Bools:
    """Mark the lines within the convex hull of a (z, y) mask, which must not be empty."""
    rows = np.flatnonzero(mask.any(axis=1))
    left_margin = _lower_hull(rows, mask[rows].argmax(axis=1))[:, None]
    right_margin = _lower_hull(rows, mask[rows, ::-1].argmax(axis=1))[:, None]
    y = np.arange(mask.shape[1])
    inside = np.zeros_like(mask)
    inside[rows[0] : rows[-1] + 1] = (y >= left_margin) & (y[::-1] >= right_margin)
    return inside


def _within_a_gap(mask: Bools) -> Bools:
    """Mark the lines that lie no further from an acquired line than the gaps of the pattern do."""
    hull, reached = convex_hull(mask), _widened(mask)
    for _ in range(_MOST_EXTRA_REACH):
        if reached[hull].all():
            break
        reached = _widened(reached)
    return reached


def _has_shutter(mask: Bools, rectangle: Bools) -> bool:
    """Say whether the rectangle's corners are emptier than the gaps of the pattern can explain."""
    z, y = np.flatnonzero(rectangle.any(axis=1)), np.flatnonzero(rectangle.any(axis=0))
    if min(len(z), len(y)) < 3:
        return False
    empty_corners = ~_within_a_gap(mask)[np.ix_(z[[0, -1]], y[[0, -1]])]
    if empty_corners.all():
        return True
    # Partial Fourier cuts the ellipse, so that only the corners on the far side are empty.
    kz, ky = centred(mask.shape[0]), centred(mask.shape[1])
    is_partial_fourier = any(abs(k[0] + k[-1]) > _MOST_ASYMMETRY for k in (kz[z], ky[y]))
    radius = np.hypot(kz[:, None] / (abs(kz[z]).max() + 1), ky / (abs(ky[y]).max() + 1))
    return bool(is_partial_fourier and empty_corners.any() and radius[mask].max() <= 1)


def find_support(mask: Bools, rectangle: Bools, shape: str = "auto") -> Bools:
    """Decide which lines a scan covers. No header field marks a shutter, so the mask must show it.

    Args:
        mask: (z, y): the acquired lines.
        rectangle: (z, y): the lines within the scan's encoding limits.
        shape: The setting `support`. "ellipse" says that there is a shutter, "auto" looks for
            empty corners, and any other value says that there is none.

    Returns:
        (z, y): the convex hull of the acquired lines if there is a shutter, and otherwise the
        rectangle together with any acquired lines outside it.
    """
    if shape == "ellipse" or (shape == "auto" and _has_shutter(mask, rectangle)):
        return convex_hull(mask)
    return rectangle | mask


def find_centre(mask: Bools, support: Bools) -> Bools:
    """Find the fully sampled region at the centre of k-space, which can serve as an ACS.

    Args:
        mask: (z, y): the acquired lines.
        support: (z, y): the lines that the scan covers.

    Returns:
        (z, y): the region. It is the whole mask of a fully sampled scan, and may be empty.
    """
    if mask[support].all():
        return mask
    import scipy.ndimage  # It is slow to import, and a scan that flags its ACS does not need it.

    extent = np.ptp(np.argwhere(support), axis=0) + 1
    block = np.minimum(extent, _LEAST_BLOCK_3D if extent.min() > 1 else _LEAST_BLOCK_2D)
    in_a_full_block = scipy.ndimage.binary_opening(mask, np.ones(block, bool))
    regions, count = scipy.ndimage.label(in_a_full_block)  # Region 0 is everything else.
    sizes = np.bincount(regions.ravel(), minlength=count + 1)

    centre_line = np.zeros_like(mask)
    centre_line[mask.shape[0] // 2, mask.shape[1] // 2] = True
    candidates = np.setdiff1d(regions[_widened(centre_line)], [0])
    if len(candidates) == 0:  # The header may have misplaced the centre.
        candidates = 1 + np.flatnonzero(sizes[1:] >= _LEAST_BLOCKS_OFF_CENTRE * block.prod())
    if len(candidates) == 0:
        return np.zeros_like(mask)
    return regions == candidates[sizes[candidates].argmax()]
