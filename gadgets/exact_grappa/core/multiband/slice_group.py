"""Slices that are excited together, and the CAIPI blips that shift them against each other."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines

_LATTICE_SHARE = 0.8


def check_2d(mask: Bools) -> None:
    """Refuse a (z, y) mask that has partitions."""
    if len(mask) > 1:
        raise ExactGrappaError("simultaneous multi-slice is reconstructed only in 2D scans")


@dataclass(frozen=True)
class Blips:
    """On the n-th acquired line from the centre, slice j has the phase exp(2 pi i shift j n)."""

    shift: float = 0
    step: int = 1
    """From one acquired line to the next, along y."""
    origin: int = 0
    """The y at which n is 0."""

    @classmethod
    def of(cls, mask: Bools, shift: float) -> "Blips":
        """Return the blips of collapsed lines, given their (z, y) mask."""
        check_2d(mask)
        y, centre = np.flatnonzero(mask[0]), mask.shape[1] // 2
        step = max(1, int(np.gcd.reduce(np.diff(y))))
        if shift and len(y) < _LATTICE_SHARE * (np.ptp(y) // step + 1):
            raise ExactGrappaError(
                "the collapsed lines are unevenly spaced, so their CAIPI blips are no shift"
            )
        return cls(shift, step, centre + int(y[0] - centre) % step)

    @property
    def slope(self) -> float:
        """The phase between one slice and the next, in cycles per line of the matrix."""
        return self.shift / self.step

    def cycles(self, positions: Ints, times: int) -> Reals:
        """Return the phase of slice `times` on the lines at (line, 2) positions, (line,)."""
        return times * self.slope * (positions[:, 1] - self.origin).astype(float)

    def applied(self, lines: Lines, times: int) -> Lines:
        """Return lines with the phase of slice `times`. A negative number removes it."""
        if not self.shift * times:
            return lines
        samples, cycles = lines.slab(slice(None)), self.cycles(lines.positions, times)
        samples *= np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
        return Lines(lines.positions, (samples,))


@dataclass(frozen=True, eq=False)
class SliceGroup:
    """The calibration lines of slices that are excited together. Most scans have one such slice."""

    references: tuple[Lines, ...]
    """Single-band and without the blips, all at the same positions and in the same order."""
    blips: Blips = Blips()
