"""Find which slices each collapsed volume of a multiband scan holds, and their CAIPI blips.

A *collapsed* volume is the sum of several slices, and each slice has a single-band *reference*.
This step runs on the first collapsed repetition, before the split-slice GRAPPA fit. It compares the
references with the collapsed lines, and weighs the result against what a header or a setting
states. Where the references hold the blips too, the stated shift must be believed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.confirmation import Comparison
from exact_grappa.core.multiband.group_search import GroupSearch
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup
from exact_grappa.core.multiband.slice_match import common_lines, line_offset, lines_at
from exact_grappa.core.multiband.stated_shift import doubts_about_held_blips, overruled


def _aligned_references(
    references: Sequence[Lines], collapsed: Sequence[Lines], step: int
) -> list[Lines]:
    """Return the lines that all the references have, at their y in the collapsed k-space."""
    for lines in references:
        if not any(piece.any() for piece in lines.pieces):
            raise ExactGrappaError("a single-band reference holds only zeros")
    strongest = max(collapsed, key=lambda lines: abs(lines.slab(slice(None))).max())
    offset = line_offset(references, strongest, step)
    y = common_lines(references)
    positions = np.column_stack([np.zeros_like(y), y + offset])
    return [Lines(positions, (lines_at(lines, y),)) for lines in references]


def _without_blips(references: Sequence[Lines], members: Ints, blips: Blips) -> tuple[Lines, ...]:
    """Return the references of a group's members, with each member's `blips` removed."""
    return tuple(blips.applied(references[index], -j) for j, index in enumerate(members))


def confirmed_groups(
    references: Sequence[Lines],
    collapsed: Sequence[Lines],
    mask: Bools,
    search: GroupSearch,
    heights: Reals | None,
    report: Report,
) -> list[tuple[Ints, SliceGroup]]:
    """Find the references and the CAIPI blips of each collapsed volume.

    Args:
        references: The single-band lines of every slice. Their y may count from any origin.
        collapsed: The lines of each collapsed volume of one repetition.
        mask: (z, y): the acquired lines of a collapsed volume.
        search: The groups to try, and the stated shift.
        heights: (reference,): each slice's distance from the isocentre along its normal, if known.
        report: Is told the warnings and notes.

    Returns:
        For each collapsed volume, the (member,) indices of its references, and the group for the
        fit. The group's references lie in the collapsed k-space, and have no blips.

    Raises:
        ExactGrappaError: If no groups match the collapsed lines, or they contradict a firm shift.
    """
    stated = search.stated
    lattice = replace(Blips.of(mask, stated.as_stored), shift=0)
    references = _aligned_references(references, collapsed, lattice.step)
    found, diagnostics = Comparison(references, collapsed, lattice).confirmed(search)
    if found.contradicts:
        report(overruled(stated, found.shift))

    if found.shift != 0:
        blips, reference_blips = Blips.of(mask, found.shift), lattice
    else:  # The references have the same blips as the collapsed lines, if there are any.
        group_heights = None if heights is None else heights[found.groups]
        diagnostics += doubts_about_held_blips(stated, group_heights)
        blips = reference_blips = Blips.of(mask, stated.in_lines)
    for diagnostic in diagnostics:
        report(diagnostic)

    groups = []
    for volume, members in enumerate(found.groups):
        own_blips = replace(blips, common=found.common[volume]) if found.common else blips
        lines = _without_blips(references, members, reference_blips)
        groups.append((members, SliceGroup(lines, own_blips)))
    return groups
