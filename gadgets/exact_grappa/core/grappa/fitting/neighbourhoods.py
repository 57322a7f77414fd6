"""Which acquired lines feed each missing line. Needs masks only, no samples."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Bools, Ints, distinct_rows, groups
from exact_grappa.core.kspace.sampling import Sampling, lookup, window_offsets


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Target lines that see the same acquired lines around them, and so share their weights."""

    offsets: Ints
    """(source, 2): source minus target, nearest first."""
    targets: Ints
    """(line, 2)."""


@dataclass(frozen=True, eq=False)
class KernelLayout:
    """Every neighbourhood of a mask."""

    kernel_size: tuple[int, int, int]
    """(x, y, z). `auto` may have widened it for single lines."""
    neighbourhoods: list[Neighbourhood]
    warnings: tuple[Diagnostic, ...] = ()

    def unknowns(self, coils: int) -> list[int]:
        """Return the size of each neighbourhood's fit."""
        return [len(each.offsets) * self.kernel_size[0] * coils for each in self.neighbourhoods]


def lines_to_write(sampling: Sampling, collapsed: bool) -> Bools:
    """Return the (z, y) targets. Lines that hold several slices are all written, for one slice."""
    return sampling.support if collapsed else sampling.missing


def source_offsets(half_z: int, half_y: int, collapsed: bool) -> Ints:
    """Return where a window may find sources, (offset, 2). A collapsed line also feeds itself."""
    offsets = window_offsets(half_z, half_y)
    return np.vstack([(0, 0), offsets]) if collapsed else offsets


def present_sources(mask: Bools, targets: Ints, offsets: Ints) -> Bools:
    """Look up many offsets without a large index array, (target, offset)."""
    runs = slabs(len(targets), 8 * len(offsets), 2**25)
    return np.concatenate([lookup(mask, targets[run], offsets) for run in runs])


def grouped(targets: Ints, present: Bools, offsets: Ints) -> list[Neighbourhood]:
    """Group (line, 2) targets by which of the `offsets` are `present`, (line, offset)."""
    if not len(targets):
        return []
    _, labels = distinct_rows(np.packbits(present, axis=1))
    return [Neighbourhood(offsets[present[rows[0]]], targets[rows]) for rows in groups(labels)]


def acs_size(acs: Bools) -> str:
    """Spell the size of a (z, y) ACS mask for a message."""
    return f"{acs.shape[1]} x {acs.shape[0]} lines (y, z)"
