"""Which acquired lines feed each missing line. This needs only masks, and no samples.

A target is a line that GRAPPA writes, and its sources are the acquired lines in a window around it.
Targets whose sources lie at the same offsets form a neighbourhood, and share their weights. A
lattice has a few neighbourhoods, and a random mask may have thousands.

Lines are collapsed if they hold the sum of several simultaneous slices. Acquired lines are then
targets too, since they must be rewritten to hold only one slice.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Bools, Ints, distinct_rows, indices_by_label
from exact_grappa.core.kspace.sampling import Sampling, neighbours_in, window_offsets

_INDEX_BYTES = 2**25
"""Bounds the index array of one look-up, which is eight times the size of its result."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Target lines that see the same acquired lines around them, and so share their weights.

    Attributes:
        offsets: Each source's (z, y) minus the target's, nearest first, (source, 2).
        targets: The (z, y) of each target, (line, 2).
    """

    offsets: Ints
    targets: Ints


@dataclass(frozen=True, eq=False)
class KernelLayout:
    """The sources of every target line of a mask.

    Attributes:
        kernel_size: The window along (x, y, z). `kernel=auto` may reach further for single lines.
        neighbourhoods: No target is in more than one. A target that is in none stays zero.
        warnings: Warnings of lines that stay zero, or are far from their sources.
        uncovered: The (z, y) of the lines that stay zero and leave the support, (line, 2), if any.
    """

    kernel_size: tuple[int, int, int]
    neighbourhoods: list[Neighbourhood]
    warnings: tuple[Diagnostic, ...] = ()
    uncovered: Ints | None = None

    @property
    def taps(self) -> int:
        """The kernel's length along the readout."""
        return self.kernel_size[0]

    def covered(self, sampling: Sampling) -> Sampling:
        """Return the sampling that this layout is for, without the lines that leave its support."""
        if self.uncovered is None:
            return sampling
        support = sampling.support.copy()
        support[tuple(self.uncovered.T)] = False
        return replace(sampling, support=support)

    def unknowns(self, coils: int) -> list[int]:
        """Return the number of weights that each neighbourhood needs to fill one coil."""
        return [len(group.offsets) * self.taps * coils for group in self.neighbourhoods]


def lines_to_write(sampling: Sampling, collapsed: bool) -> Bools:
    """Return the (z, y) mask of the targets: the missing lines, and collapsed lines as well."""
    return sampling.support if collapsed else sampling.missing


def source_offsets(half_z: int, half_y: int, collapsed: bool) -> Ints:
    """Return the (z, y) offsets at which a window may find sources, nearest first, (offset, 2).

    The window reaches `half_z` and `half_y` lines to each side. A collapsed line also feeds itself.
    """
    offsets = window_offsets(half_z, half_y)
    return np.vstack([(0, 0), offsets]) if collapsed else offsets


def present_sources(mask: Bools, targets: Ints, offsets: Ints) -> Bools:
    """Say whether a (z, y) mask has a line at each offset from each target, (target, offset)."""
    runs = slabs(len(targets), 8 * len(offsets), _INDEX_BYTES)
    return np.concatenate([neighbours_in(mask, targets[run], offsets) for run in runs])


def group_by_sources(targets: Ints, present: Bools, offsets: Ints) -> list[Neighbourhood]:
    """Sort targets into neighbourhoods.

    Args:
        targets: (line, 2).
        present: Whether each target has a source at each offset, (line, offset).
        offsets: (offset, 2).
    """
    if len(targets) == 0:
        return []
    _, labels = distinct_rows(np.packbits(present, axis=1))
    return [
        Neighbourhood(offsets[present[rows[0]]], targets[rows]) for rows in indices_by_label(labels)
    ]


def describe_acs(acs: Bools) -> str:
    """Return the size of a (z, y) ACS mask as text for a message."""
    return f"{acs.shape[1]} x {acs.shape[0]} lines (y, z)"
