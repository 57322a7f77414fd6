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
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.confirmation import Comparison
from exact_grappa.core.multiband.group_search import GroupSearch
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup
from exact_grappa.core.multiband.slice_match import common_lines, line_offset, lines_at
from exact_grappa.core.multiband.stated_shift import doubts_about_held_blips, overruled


class _Alignment:
    """Takes the lines that all the references have to their y in the collapsed k-space.

    Its results are stored, since a fit that was made ahead of time is found again only if it is
    asked for with the very same references.
    """

    def __init__(self, references: Sequence[Lines], collapsed: Sequence[Lines], step: int) -> None:
        if any(lines.is_blank for lines in references):
            raise ExactGrappaError("a single-band reference holds only zeros")
        strongest = max(collapsed, key=lambda lines: abs(lines.slab(slice(None))).max())
        self._offset = line_offset(references, strongest, step)
        self._y = common_lines(references)

    def of(self, reference: Lines, blips: Blips, member: int = 0) -> Lines:
        """Return a reference in its place, and without the `blips` of slice j = `member`."""
        slope = blips.slope * member

        def aligned() -> Lines:
            if slope:
                return blips.applied(self.of(reference, blips), -member)
            positions = np.column_stack([np.zeros_like(self._y), self._y + self._offset])
            return Lines(positions, (lines_at(reference, self._y),))

        phase = (slope, blips.origin) if slope else None
        return STORE.get(reference, ("aligned", self._y.tobytes(), self._offset, phase), aligned)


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
    alignment = _Alignment(references, collapsed, lattice.step)
    aligned = [alignment.of(lines, lattice) for lines in references]
    found, diagnostics = Comparison(aligned, collapsed, lattice).confirmed(search)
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
        lines = tuple(
            alignment.of(references[row], reference_blips, j) for j, row in enumerate(members)
        )
        groups.append((members, SliceGroup(lines, own_blips)))
    return groups
