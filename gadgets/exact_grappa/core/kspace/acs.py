"""The autocalibration signal (ACS): fully sampled lines, known only up to a shift in k-space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, as_real
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import lookup

_MOST_LINES_PER_AXIS = {1: 64, 2: 32}
"""By the number of phase axes. More lines would cost time and add mostly noise."""
_MOST_REFERENCE_LINES = 32


def echo_position(lines: Lines) -> Reals:
    """Return the (z, y) of the strongest signal, between lines."""
    energy = np.concatenate(
        [np.einsum("xnl,xnl->n", real, real, dtype=float) for real in map(as_real, lines.pieces)]
    )
    weights = (energy / energy.max()) ** 2 if energy.any() else None
    return np.average(lines.positions, axis=0, weights=weights)


def echo_line(lines: Lines) -> Ints:
    """Return the (z, y) of the line nearest the strongest signal."""
    # The odd fraction keeps a symmetric object off a rounding edge.
    centre = np.floor(echo_position(lines) + 0.73).astype(int)
    return lines.positions[np.abs(lines.positions - centre).sum(axis=1).argmin()]


def central_box(lines: Lines, most: int) -> Bools:
    """Mark the lines in a box of at most `most` a side around the strongest signal, (line,)."""
    low, high = lines.positions.min(axis=0), lines.positions.max(axis=0)
    if (high - low < most).all():
        return np.ones(len(lines.positions), bool)
    start = np.clip(echo_line(lines) - most // 2, low, np.maximum(low, high + 1 - most))
    return np.all((lines.positions >= start) & (lines.positions < start + most), axis=1)


@dataclass(frozen=True, eq=False)
class AcsBlock:
    """The ACS in its bounding box."""

    mask: Bools
    """(z, y): the lines of the box that exist."""
    data: Complexes
    """(x, z, y, coil), zero where no line exists. It may share its memory with lines."""

    @classmethod
    def from_lines(cls, lines: Lines, most: int | None = None) -> "AcsBlock":
        """Box the central lines, at most `most` a side. Positions must be distinct."""
        axes = max(1, int((np.ptp(lines.positions, axis=0) > 0).sum()))
        lines = lines.subset(central_box(lines, most or _MOST_LINES_PER_AXIS[axes]))
        lines = lines.moved(-lines.positions.min(axis=0))
        mask = lines.mask(tuple(lines.positions.max(axis=0) + 1))
        shape = lines.planes, *mask.shape, lines.coils
        if np.array_equal(lines.positions, np.argwhere(np.ones_like(mask))):
            samples = lines.slab(slice(None)) if lines.pieces[1:] else lines.pieces[0]
            return cls(mask, samples.reshape(shape))
        data = np.zeros(shape, np.complex64)
        z, y = lines.positions.T
        data[:, z, y] = lines.slab(slice(None))
        return cls(mask, data)

    @classmethod
    def in_one_box(cls, slices: Sequence[Lines]) -> list["AcsBlock"]:
        """Box the lines of several slices alike. They have the same positions, in one order."""
        if len(slices) == 1:
            return [cls.from_lines(slices[0])]
        as_coils = np.concatenate([lines.slab(slice(None)) for lines in slices], axis=2)
        box = cls.from_lines(Lines(slices[0].positions, (as_coils,)), _MOST_REFERENCE_LINES)
        return [cls(box.mask, data.copy()) for data in np.split(box.data, len(slices), axis=3)]

    @cached_property
    def peak(self) -> float:
        """The largest real or imaginary part, or 1. Without it, squares leave float32's range."""
        parts = as_real(self.data)
        return float(max(parts.max(), -parts.min())) or 1

    @cached_property
    def echo(self) -> Reals:
        """The (z, y) of the strongest signal in the box."""
        return echo_position(self.lines())

    def lines(self) -> Lines:
        """Return the ACS as lines again."""
        flat = self.data.reshape(len(self.data), self.mask.size, -1)
        return Lines(np.argwhere(np.ones_like(self.mask)), (flat,)).subset(self.mask.ravel())


def placements(acs: Bools, offsets: Ints) -> Ints:
    """Return the lines of a (z, y) ACS mask whose neighbours at `offsets` are in it too, (n, 2)."""
    lines = np.argwhere(acs)
    return lines[lookup(acs, lines, offsets).all(axis=1)]
