"""The autocalibration signal (ACS): the fully sampled lines to which the weights are fitted.

Once a volume's calibration lines are chosen, they are packed into an `AcsBlock`. The fit of the
GRAPPA weights and the estimate of the coil sensitivities both read that block.

A separate ACS may count its lines from an origin of its own, so its place in k-space is known only
up to a shift. The centre of k-space is therefore taken from the data, as the *echo*: the place of
the strongest signal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, as_real
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import neighbours_in

_MOST_LINES_2D, _MOST_LINES_3D = 64, 32
"""The longest side of the ACS that is used, with one phase axis and with two. More lines would
cost time, and would add mostly noise."""
_MOST_REFERENCE_LINES = 32
"""The same for the single-band references of a multiband scan, whose fit takes several at once."""
_ROUNDING_OFFSET = 0.73
"""Added to the echo's position before it is rounded down. A symmetric object has its echo on a line
or midway between two. With an offset of 0 or 0.5, noise would then decide which line is taken."""


def _echo_position(lines: Lines) -> Reals:
    """Return the (z, y) of the strongest signal, which may lie between lines."""
    energy = np.concatenate(
        [np.einsum("xnl,xnl->n", real, real, dtype=float) for real in map(as_real, lines.pieces)]
    )
    weights = (energy / energy.max()) ** 2 if energy.any() else None
    return np.average(lines.positions, axis=0, weights=weights)


def echo_line(lines: Lines) -> Ints:
    """Return the (z, y) of the line that lies nearest to the strongest signal."""
    echo = np.floor(_echo_position(lines) + _ROUNDING_OFFSET).astype(int)
    distances = np.abs(lines.positions - echo).sum(axis=1)
    return lines.positions[distances.argmin()]


def central_box(lines: Lines, most: int) -> Bools:
    """Mark the lines within a square of `most` lines a side around the strongest signal, (line,).

    If the echo lies near the edge of the lines, the square is moved inwards to stay among them.
    """
    low, high = lines.positions.min(axis=0), lines.positions.max(axis=0)
    if (high - low < most).all():
        return np.ones(len(lines.positions), bool)
    last_start = np.maximum(low, high + 1 - most)
    start = np.clip(echo_line(lines) - most // 2, low, last_start)
    return np.all((lines.positions >= start) & (lines.positions < start + most), axis=1)


@dataclass(frozen=True, eq=False)
class AcsBlock:
    """The ACS as a dense array over its bounding box. Positions count from the box's corner.

    Attributes:
        mask: (z, y): the lines of the box that were acquired. An elliptical ACS lacks the corners.
        data: (x, z, y, coil): the samples after the FFT along the readout, and zero where `mask`
            is false. They may share their memory with the `Lines` that they came from.
    """

    mask: Bools
    data: Complexes

    @classmethod
    def from_lines(cls, lines: Lines, most: int | None = None) -> "AcsBlock":
        """Pack the calibration lines around the echo into a block.

        Args:
            lines: The calibration lines. No two may have the same position.
            most: The longest side of the block, in lines. The default is what the fit uses.
        """
        if not most:
            has_two_phase_axes = (np.ptp(lines.positions, axis=0) > 0).all()
            most = _MOST_LINES_3D if has_two_phase_axes else _MOST_LINES_2D
        lines = lines.subset(central_box(lines, most))
        lines = lines.moved(-lines.positions.min(axis=0))
        mask = lines.mask(tuple(lines.positions.max(axis=0) + 1))
        shape = lines.planes, *mask.shape, lines.coils

        fills_the_box_in_order = np.array_equal(lines.positions, np.argwhere(np.ones_like(mask)))
        if fills_the_box_in_order:  # A single piece then needs no copy.
            samples = lines.pieces[0] if len(lines.pieces) == 1 else lines.slab(slice(None))
            return cls(mask, samples.reshape(shape))
        data = np.zeros(shape, np.complex64)
        z, y = lines.positions.T
        data[:, z, y] = lines.slab(slice(None))
        return cls(mask, data)

    @classmethod
    def in_one_box(cls, slices: Sequence[Lines]) -> list["AcsBlock"]:
        """Pack the calibration lines of simultaneous slices into blocks over the same lines.

        Args:
            slices: The lines of each slice, all at the same positions and in the same order.

        Returns:
            A block for each slice. The box lies around the echo of all the slices together.
        """
        if len(slices) == 1:
            return [cls.from_lines(slices[0])]
        as_more_coils = np.concatenate([lines.slab(slice(None)) for lines in slices], axis=2)
        joint = cls.from_lines(Lines(slices[0].positions, (as_more_coils,)), _MOST_REFERENCE_LINES)
        return [cls(joint.mask, data.copy()) for data in np.split(joint.data, len(slices), axis=3)]

    @cached_property
    def peak(self) -> float:
        """The size of the largest real or imaginary part, or 1 if all are zero.

        Divide the samples by it before they are squared, to stay within the range of float32.
        """
        parts = as_real(self.data)
        largest = float(max(parts.max(), -parts.min()))
        return 1 if largest == 0 else largest

    @cached_property
    def echo(self) -> Reals:
        """The (z, y) of the strongest signal in the box, which may lie between lines."""
        return _echo_position(self.lines())

    def lines(self) -> Lines:
        """Return the acquired lines of the block, at their positions within the box."""
        every_position = np.argwhere(np.ones_like(self.mask))
        samples = self.data.reshape(len(self.data), self.mask.size, -1)
        return Lines(every_position, (samples,)).subset(self.mask.ravel())


def placements(acs: Bools, offsets: Ints) -> Ints:
    """Find the places where a kernel lies wholly within the ACS, so that it can be trained there.

    Args:
        acs: (z, y): the mask of the ACS.
        offsets: (offset, 2): the (z, y) steps from the kernel's target line to its source lines.

    Returns:
        (placement, 2): the (z, y) of the target line.
    """
    targets = np.argwhere(acs)
    return targets[neighbours_in(acs, targets, offsets).all(axis=1)]
