"""`fit`'s arguments for simultaneous multi-slice."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.core.arrays import Bools, distinct_rows
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup
from exact_grappa.core.multiband.slice_grouping import StatedShift, confirmed_groups

_PHASE_STEPS = 2**30


def checked_member(references: object, member: object) -> int:
    """Return the index of the wanted slice among the references."""
    count = len(references) if isinstance(references, list | tuple | np.ndarray) else 0
    if count < 2:
        raise UsageError("references must hold a block of k-space for each of 2 or more slices")
    if not isinstance(member, Integral) or not 0 <= int(member) < count:
        raise UsageError(
            f"member must say which of the {count} references' slices to reconstruct, from 0; "
            f"it is {quoted(member)}"
        )
    return int(member)


def confirmed_group(
    references: list[Lines],
    lines: Lines,
    mask: Bools,
    shift: float | None,
    report: Report,
) -> SliceGroup:
    """Return the references as a group, unless the collapsed `lines` contradict them."""
    members = np.arange(len(references))[None]
    ((_, group),) = confirmed_groups(
        references, [lines], mask, [members], members >= 0, StatedShift(shift), report
    )
    return group


def for_blipped_lines(links: Links, blips: Blips, member: int) -> Links:
    """Return links that also remove the slice's blips, and so act on the lines as acquired."""
    steps = np.round(blips.cycles(links.source, -member) * _PHASE_STEPS).astype(int)
    entries, kernel = distinct_rows(np.column_stack([links.kernel, steps % _PHASE_STEPS]))
    phases = np.exp(2j * np.pi * entries[:, 1] / _PHASE_STEPS).astype(np.complex64)
    weights = links.weights[entries[:, 0]] * phases[:, None, None, None]
    return replace(links, kernel=kernel, weights=weights)
