"""Slices that are excited together, and the CAIPI blips that shift them against each other.

A multiband scan acquires *collapsed* lines, each the sum of several slices. To reconstruct one
slice, its blips are removed from the collapsed lines, which puts that slice back in its place.
Split-slice GRAPPA weights, fitted to the single-band references of the whole `SliceGroup`, then
suppress the other slices.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines

_LEAST_LATTICE_SHARE = 0.8
"""The share of an evenly spaced set of lines that a scan with blips must hold. It lets a scan with
a few lost lines pass, but not one whose spacing changes, as with an embedded ACS."""


def check_2d(mask: Bools) -> None:
    """Refuse a multiband scan whose (z, y) mask has more than one partition."""
    if len(mask) > 1:
        raise ExactGrappaError("simultaneous multi-slice is reconstructed only in 2D scans")


def _turned(lines: Lines, cycles: Reals) -> Lines:
    samples = lines.slab(slice(None))
    samples *= np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
    return Lines(lines.positions, (samples,))


@dataclass(frozen=True)
class Blips:
    """The CAIPI phases: on the n-th acquired line, slice j has the phase exp(2 pi i shift j n).

    The default is no blips, as in a single-band scan.

    Attributes:
        shift: How far each slice is moved against the one before it, as a fraction of the field of
            view that the acquired lines encode. Slices are counted from j = 0.
        step: The distance along y from one acquired line to the next: the in-plane acceleration.
        origin: The y of the acquired line with n = 0, which is the first from the centre onwards.
        common: A further phase in cycles that all the slices have, on the lines n = 0, 1 and so
            on, after which it repeats (`blip_origin.py`). It is empty if slice 0 has no phase.
    """

    shift: float = 0
    step: int = 1
    origin: int = 0
    common: tuple[float, ...] = ()

    @classmethod
    def of(cls, mask: Bools, shift: float) -> "Blips":
        """Return the blips of a given `shift`, for collapsed lines with a (z, y) `mask`.

        Unevenly spaced lines are refused, unless the shift is 0.
        """
        check_2d(mask)
        y, centre = np.flatnonzero(mask[0]), mask.shape[1] // 2
        step = max(1, int(np.gcd.reduce(np.diff(y))))
        if shift != 0 and len(y) < _LEAST_LATTICE_SHARE * (np.ptp(y) // step + 1):
            raise ExactGrappaError(
                "the collapsed lines are unevenly spaced, so their CAIPI blips are no shift"
            )
        return cls(shift, step, origin=centre + int(y[0] - centre) % step)

    @property
    def slope(self) -> float:
        """The phase between one slice and the next, in cycles per line of the whole matrix."""
        return self.shift / self.step

    def on(self, mask: Bools) -> "Blips":
        """Return the same blips for another volume of the scan, which has a (z, y) `mask`."""
        return replace(Blips.of(mask, self.shift), common=self.common)

    def line_numbers(self, y: Ints) -> Ints:
        """Return the n of the acquired lines at `y`."""
        return (y - self.origin) // self.step

    def cycles(self, positions: Ints, times: int) -> Reals:
        """Return the phase that the blips give to one slice's lines, (line,) in cycles.

        Args:
            positions: (line, 2): the (z, y) of the lines. They may lie between acquired lines.
            times: The slice's index j in its group. -j gives the phase that undoes its blips.
        """
        return times * self.slope * (positions[:, 1] - self.origin).astype(float)

    def applied(self, lines: Lines, times: int) -> Lines:
        """Return the lines with the blips of slice j = `times` added, or with -j, removed."""
        if self.shift == 0 or times == 0:
            return lines
        return _turned(lines, self.cycles(lines.positions, times))

    def acquired_cycles(self, positions: Ints, member: int) -> Reals:
        """Return a slice's whole phase on (line, 2) collapsed lines, with the common part."""
        cycles = self.cycles(positions, member)
        if self.common:
            cycles += np.take(self.common, self.line_numbers(positions[:, 1]), mode="wrap")
        return cycles

    def removed(self, collapsed: Lines, member: int) -> Lines:
        """Return collapsed lines in which slice j = `member` has no phase, and so lies in place."""
        if not self.common and (self.shift == 0 or member == 0):
            return collapsed
        return _turned(collapsed, -self.acquired_cycles(collapsed.positions, member))


@dataclass(frozen=True, eq=False)
class SliceGroup:
    """The calibration lines of slices that are excited together.

    A single-band scan has groups of one slice, whose reference is its ACS.

    Attributes:
        references: The single-band lines of each slice, in the order of j and without blips. All
            have the same positions, in the same order.
        blips: The phases that the slices have in the collapsed lines.
    """

    references: tuple[Lines, ...]
    blips: Blips = Blips()
