"""Where a volume's lines go in k-space, and the image grid that they give."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.assembly.readout import Readout, fft_length
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_PLANE_LINES, check_limit
from exact_grappa.core.arrays import Bools, Ints, centred
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.mrd.header import Encoding, Limit

COUNTER_NAMES = ("kspace_encode_step_2", "kspace_encode_step_1")
_COMPLETE_SHARE = 0.9


@dataclass(frozen=True)
class _Placement:
    """One phase axis: its lines, what to add to a counter, and the limits as positions."""

    lines: int
    shift: int
    low: int
    high: int
    stated: bool


def _place(
    counters: Ints, lines: int, limit: Limit | None, centre: int, step: int, partitions: bool
) -> _Placement:
    first, last = int(counters.min()), int(counters.max())
    if limit and limit.minimum == limit.maximum and first < last:
        limit = None  # A block of zeros that was never filled in.
    # 2D data may state any encoded z: often 2, or the number of slices.
    flat = lines <= 2 or (partitions and (not limit or limit.minimum == limit.maximum))
    if first == last and flat:
        return _Placement(1, -first, 0, 0, stated=True)
    if centre:
        shift = lines // 2 - centre
    elif limit and limit.centre is not None and (limit.centre or limit.maximum < lines / 2):
        shift = lines // 2 - limit.centre
    elif max(last, limit.maximum if limit else 0) < lines:
        shift = 0
    else:
        low, high = (limit.minimum, limit.maximum) if limit else (first, last)
        shift = -low if high - low + step >= lines else lines // 2 - (low + high + 1) // 2
    filled = limit and not centre and limit.maximum - limit.minimum + 1 == lines
    low, high = (limit.minimum, limit.maximum) if limit and filled else (first, last)
    if high - low + 1 == lines and abs(low + shift) == 1:
        shift = -low  # They fill the matrix, and the converter rounds its centre otherwise.
    low, high = first + shift, last + shift
    if limit:
        low, high = min(low, limit.minimum + shift), max(high, limit.maximum + shift)
    else:  # A lattice stops short of the edge by less than its step.
        low, high = low if low >= step else 0, high if high + step < lines else lines - 1
    return _Placement(lines, shift, max(low, 0), min(high, lines - 1), stated=limit is not None)


class Placement:
    """position = counter + encoded // 2 - centre, along z and y."""

    def __init__(self, encoding: Encoding, counters: Ints, centres: tuple[int, int]) -> None:
        """Place (line, 2) counters. A centre that is not 0 overrides the header's."""
        self._encoding = encoding
        self._axes = [
            _place(along, lines, limit, centre, max(step, _step(along)), partitions)
            for along, lines, limit, centre, step, partitions in zip(
                counters.T,
                encoding.encoded.matrix[:2],
                encoding.limits,
                centres,
                encoding.acceleration,
                (True, False),
                strict=True,
            )
        ]
        self.shift = np.array([axis.shift for axis in self._axes])
        self.shape = self._axes[0].lines, self._axes[1].lines
        for name, along, axis in zip(COUNTER_NAMES, counters.T, self._axes, strict=True):
            outside = along[(along + axis.shift < 0) | (along + axis.shift >= axis.lines)]
            if len(outside):
                raise ExactGrappaError(
                    f"a line with {name} = {outside[0]} lands at {outside[0] + axis.shift}, "
                    f"outside the encoded matrix of {axis.lines}; check the header's "
                    "encodedSpace and encodingLimits"
                )

    def rectangle(self, acquired: Ints, zeros: Ints) -> Bools:
        """Return the (z, y) lines within the limits, given (line, 2) counters.

        A margin of stored `zeros` that is wider than the gaps among the `acquired` lines is partial
        Fourier or a reduced resolution, and lies outside.
        """
        ranges = []
        for axis, own, blank, stated in zip(
            self._axes, acquired.T, zeros.T, self._encoding.acceleration, strict=True
        ):
            low, high, step = axis.low, axis.high, max(stated, _step(own))
            if blank.min(initial=own.min()) <= own.min() - step:
                low = own.min() + axis.shift
            if blank.max(initial=own.max()) >= own.max() + step:
                high = own.max() + axis.shift
            ranges.append(slice(low, high + 1))
        inside = np.zeros(self.shape, bool)
        inside[tuple(ranges)] = True
        return inside

    def is_complete(self, counters: Ints) -> bool:
        """Say whether lines span the limits, and are as dense as the header's acceleration."""
        if self.shape[0] == 1 and self._encoding.encoded.matrix[0] > 2:
            return False  # It may be the first partition of a 3D volume.
        positions = counters + self.shift
        radius = np.zeros(self.shape)
        steps = np.minimum(self._encoding.acceleration, self.shape)
        for index, (axis, step) in enumerate(zip(self._axes, steps, strict=True)):
            low, high = (axis.low, axis.high) if axis.stated else (0, axis.lines - 1)
            if positions[:, index].min() >= low + step or positions[:, index].max() <= high - step:
                return False
            along = (np.arange(axis.lines) - (low + high) / 2) / ((high - low + 1) / 2)
            radius += np.expand_dims(along**2, 1 - index)
        mask = np.zeros(self.shape, bool)
        mask[tuple(positions.T)] = True
        # Only the inscribed ellipse counts, since a shutter may leave out the rest.
        return bool(mask[radius <= 1].mean() * np.prod(steps) >= _COMPLETE_SHARE)


def _step(counters: Ints) -> int:
    """Return the widest gap between counters, for a header that states no acceleration."""
    return int(np.diff(np.unique(counters)).max(initial=1))


@dataclass(frozen=True)
class Geometry:
    """The output of a volume."""

    grid: Grid
    shape: tuple[int, ...]
    """(z, y, x) as sent. It exceeds the grid where the header asks for more than was encoded."""
    fov: tuple[float, ...]
    """(z, y, x), in mm."""

    @classmethod
    def of(cls, encoding: Encoding, matrix: tuple[int, int], readout: Readout) -> "Geometry":
        """Pad and crop a (z, y) k-space matrix to the reconstructed space, by field of view."""
        encoded, recon = encoding.encoded, encoding.recon
        axes, shape, fov = [], [], []
        for index, lines in enumerate(matrix):
            size, wanted = recon.matrix[index], recon.fov[index]
            if lines == 1:
                size, length, covered = 1, 1, wanted or encoded.fov[index]
            else:
                length = fft_length(lines, encoded.fov[index], size, wanted, "zy"[index])
                covered = encoded.fov[index] * size / length or wanted
            axes.append(Axis(lines, length, min(size, length)))
            shape.append(size)
            fov.append(covered)
        check_limit("the number of padded lines", axes[0].padded * axes[1].padded, MAX_PLANE_LINES)
        x_fov = readout.fov * recon.matrix[2] / readout.length or recon.fov[2]
        return cls(Grid(axes[0], axes[1], readout.planes), (*shape, recon.matrix[2]), (*fov, x_fov))

    def band(self) -> Bools:
        """Return the (z, y) lines that the output resolves: all, unless it is coarser."""
        z, y = (
            np.isin(centred(axis.lines), centred(axis.padded))
            for axis in (self.grid.z, self.grid.y)
        )
        return np.outer(z, y)
