"""Where the scanner's line counters lie in the encoded matrix.

Along z and y, position = counter + encoded size // 2 - the counter of the centre of k-space.
Headers give that centre, and the limits of the counters, in several ways or not at all.

A scan may have a few more lines than its matrix, to complete its last echo train or to make its
range symmetric. Their positions lie just outside the matrix, and they do not reach the image.
"""

from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.mrd.header import Encoding, Limit, ScanHeader

COUNTER_NAMES = ("kspace_encode_step_2", "kspace_encode_step_1")
"""ISMRMRD's names of the (z, y) counters."""

Centres = tuple[int, int]
"""The (z, y) counters of the centre of k-space where the lines carry them, and otherwise 0."""

_COMPLETE_SHARE = 0.9
"""A volume with this share of the lines that its acceleration implies counts as complete. The rest
allows for a lattice that does not divide the matrix."""
_MOST_OVERHANG = 1 / 4
"""Lines may lie outside either end of the matrix by this share of its size. Completing an echo
train adds less than one train, which is at most half of a scan that has several."""


def centres_of(header: ScanHeader, head: ismrmrd.AcquisitionHeader | None) -> Centres:
    """Return the centres that an imaging line carries.

    Siemens' converter writes a header that ignores partial Fourier, and puts the true centres into
    two user counters of each line. Other vendors use those counters for other things.
    """
    if head and header.is_siemens:
        return head.idx.user[6], head.idx.user[5]
    return 0, 0


def in_matrix(positions: Ints, shape: tuple[int, ...]) -> Bools:
    """Mark the (line, 2) positions that lie within a (z, y) matrix, (line,)."""
    return np.all((positions >= 0) & (positions < shape), axis=1)


@dataclass(frozen=True)
class _AxisPlacement:
    """The placement along one phase axis.

    Attributes:
        lines: The size of the matrix.
        shift: What turns a counter into a position.
        low: The first position that the scan covers.
        high: The last position that it covers.
        has_limits: Whether the header stated `low` and `high`, or the lines only suggest them.
        overhang: How far outside the matrix a line may lie.
    """

    lines: int
    shift: int
    low: int
    high: int
    has_limits: bool
    overhang: int = 0


def _widest_gap(counters: Ints) -> int:
    """Return the widest gap between counters, for a header that states no acceleration."""
    return int(np.diff(np.unique(counters)).max(initial=1))


def without_zero_margins(low: int, high: int, acquired: Ints, zeros: Ints, step: int = 1) -> slice:
    """Return the range of positions along one axis that a scan covers.

    A margin of stored zeros that is wider than the gaps among the acquired lines is partial Fourier
    or a reduced resolution. It lies outside that range, and is not filled.

    Args:
        low: The first position within the stated limits.
        high: The last position within them.
        acquired: The position of each acquired line.
        zeros: The position of each line that was stored as zeros.
        step: The stated acceleration along the axis.
    """
    first, last, step = acquired.min(), acquired.max(), max(step, _widest_gap(acquired))
    has_margin_before, has_margin_after = (
        (zeros <= first - step).any(),
        (zeros >= last + step).any(),
    )
    start = max(first, low) if has_margin_before else low
    return slice(start, (last if has_margin_after else high) + 1)


def _shift(first: int, last: int, lines: int, limit: Limit | None, centre: int, step: int) -> int:
    """Return what turns counters, which run from `first` to `last`, into positions."""
    if centre:
        shift = lines // 2 - centre
    elif limit and limit.centre is not None and (limit.centre or limit.maximum < lines / 2):
        shift = lines // 2 - limit.centre
    elif max(last, limit.maximum if limit else 0) < lines:
        shift = 0
    else:  # The counters start anywhere, and nothing states their centre.
        low, high = (limit.minimum, limit.maximum) if limit else (first, last)
        spans_matrix = high - low < lines <= high - low + step
        shift = -low if spans_matrix else lines // 2 - (low + high + 1) // 2

    if limit and not centre and limit.maximum - limit.minimum + 1 == lines:
        first, last = limit.minimum, limit.maximum
    if last - first + 1 == lines and abs(first + shift) == 1:
        return -first  # The lines fill the matrix, and the converter rounds its centre otherwise.
    return shift


def _place_axis(encoding: Encoding, axis: int, counters: Ints, centre: int) -> _AxisPlacement:
    """Place the (line,) counters of one axis: 0 for z, or 1 for y."""
    lines, limit = encoding.encoded.matrix[axis], encoding.limits[axis]
    first, last = int(counters.min()), int(counters.max())
    if limit and limit.minimum == limit.maximum and first < last:
        limit = None  # The converter left the limits at zero.
    # 2D data may state any encoded z: often 2, or the number of slices.
    may_be_flat = lines <= 2 or (axis == 0 and (not limit or limit.minimum == limit.maximum))
    if first == last and may_be_flat:
        return _AxisPlacement(1, -first, 0, 0, has_limits=True)

    step = max(encoding.acceleration[axis], _widest_gap(counters))
    shift = _shift(first, last, lines, limit, centre, step)
    low, high = first + shift, last + shift
    if limit:
        low, high = min(low, limit.minimum + shift), max(high, limit.maximum + shift)
    else:  # A lattice stops short of the edge by less than its step.
        low = 0 if low < step else low
        high = lines - 1 if high + step >= lines else high
    # If the scan has just as many lines as the matrix, a line outside it shows a wrong centre.
    count = high - low + 1 if limit else last - first + 1
    overhang = 0 if count == lines else int(_MOST_OVERHANG * lines)
    low, high = max(low, 0), min(high, lines - 1)
    return _AxisPlacement(lines, shift, low, high, limit is not None, overhang)


class Placement:
    """The placement of one volume's lines along z and y.

    Attributes:
        shift: (2,): what turns (z, y) counters into positions.
        shape: The (z, y) size of the matrix. An axis that is not encoded has size 1.
    """

    def __init__(self, encoding: Encoding, counters: Ints, centres: Centres) -> None:
        """Place (line, 2) counters, or refuse them. A centre that is not 0 overrides the header."""
        self._encoding = encoding
        self._axes = [
            _place_axis(encoding, axis, counters[:, axis], centres[axis]) for axis in (0, 1)
        ]
        self.shift = np.array([axis.shift for axis in self._axes])
        self.shape = self._axes[0].lines, self._axes[1].lines
        for name, along, axis in zip(COUNTER_NAMES, counters.T, self._axes, strict=True):
            positions = along + axis.shift
            outside = along[np.maximum(-positions, positions - axis.lines + 1) > axis.overhang]
            if len(outside):
                raise ExactGrappaError(
                    f"a line with {name} = {outside[0]} lands at {outside[0] + axis.shift}, "
                    f"outside the encoded matrix of {axis.lines}; check the header's "
                    "encodedSpace and encodingLimits"
                )

    def rectangle(self, acquired: Ints, zeros: Ints) -> Bools:
        """Mark the (z, y) lines within the limits of the scan.

        Args:
            acquired: The (line, 2) counters of the acquired lines.
            zeros: The (line, 2) counters of lines that were stored as zeros, but not acquired.
        """
        ranges = []
        for index, axis in enumerate(self._axes):
            positions, blank = acquired[:, index] + axis.shift, zeros[:, index] + axis.shift
            step = self._encoding.acceleration[index]
            ranges.append(without_zero_margins(axis.low, axis.high, positions, blank, step))
        inside = np.zeros(self.shape, bool)
        inside[tuple(ranges)] = True
        return inside

    def is_complete(self, counters: Ints) -> bool:
        """Say whether (line, 2) counters span the limits, as densely as the header promises."""
        if self.shape[0] == 1 and not self._encoding.is_2d:
            return False  # These lines may be the first partition of a 3D volume.
        positions = counters + self.shift
        squared_radius = np.zeros(self.shape)
        steps = np.minimum(self._encoding.acceleration, self.shape)
        for index, (axis, step) in enumerate(zip(self._axes, steps, strict=True)):
            low, high = (axis.low, axis.high) if axis.has_limits else (0, axis.lines - 1)
            if positions[:, index].min() >= low + step or positions[:, index].max() <= high - step:
                return False
            from_middle = (np.arange(axis.lines) - (low + high) / 2) / ((high - low + 1) / 2)
            squared_radius += np.expand_dims(from_middle**2, 1 - index)
        mask = np.zeros(self.shape, bool)
        mask[tuple(positions[in_matrix(positions, self.shape)].T)] = True
        # Only the inscribed ellipse counts, since a shutter may leave out the rest.
        return bool(mask[squared_radius <= 1].mean() * np.prod(steps) >= _COMPLETE_SHARE)
