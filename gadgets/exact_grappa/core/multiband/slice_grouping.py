"""Confirm which slices each collapsed volume of a multiband scan holds, and their CAIPI shift.

A *collapsed* volume is the sum of several slices, and each slice has a single-band *reference*.
This step runs on the first collapsed repetition, before the split-slice GRAPPA fit. It compares
sums of references with the collapsed lines, and weighs the result against what a header or a
setting states.

The comparison shows only the *relative shift*: the shift that the collapsed lines have and the
references lack. Siemens' own references have no blips, so that is the whole CAIPI shift. CMRR's
have the same blips as the collapsed lines, so the relative shift is 0, and the stated shift must
be believed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.group_search import (
    CLEARLY_BETTER,
    best_grouping,
    check_groups,
    simple_shifts,
)
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup
from exact_grappa.core.multiband.slice_match import SliceMatch, common_lines, line_offset, lines_at

_LIKELY_SHIFTS = simple_shifts(8)
"""The shifts that are tried besides the stated one: every fraction with a denominator up to 8.
More fractions would cover rarer protocols, but lie closer together and be confused more easily."""
_PENALTY_PER_DENOMINATOR = 0.005
"""A shift's misfit is raised by this share for each unit of its denominator. Of two shifts that fit
equally well, the simpler one thus wins."""
_DOUBTFUL = 0.2
"""The unexplained share of a volume's power above which the match gets a warning. A noisy scan, or
a reference of another contrast, leaves a part unexplained even with the right groups."""


def _as_fraction(shift: float) -> Fraction:
    return Fraction(shift).limit_denominator(1000)


def spell_shift(shift: float) -> str:
    """Write a CAIPI shift as the setting `fov_shift` takes it, such as "-1/3"."""
    return str(_as_fraction(shift))


@dataclass(frozen=True)
class StatedShift:
    """What a header or a setting says of the CAIPI shift.

    Attributes:
        value: The shift in the samples as they were stored, as a fraction of the field of view.
            It is None if nothing states it.
        source: What stated it, in the words that messages use.
        signed: Whether its sign can be trusted. Siemens' protocols give only its size.
        firm: Whether the scan is refused if the data show another shift. Otherwise the data are
            believed, with a warning.
        sign: -1 if the lines are the conjugates of the stored samples, which reverses the shift.
    """

    value: float | None
    source: str = "fov_shift"
    signed: bool = True
    firm: bool = True
    sign: int = 1

    @property
    def as_stored(self) -> float:
        """The shift in the stored samples, or 0 if nothing states it."""
        return self.value if self.value else 0

    @property
    def in_lines(self) -> float:
        """The shift in the lines that are reconstructed, or 0 if nothing states it."""
        return self.sign * self.as_stored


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


def _shifts_to_try(stated: StatedShift) -> Reals:
    """Return the relative shifts to try: 0, the stated shift and its negative come first."""
    return np.array([0, stated.in_lines, -stated.in_lines, *_LIKELY_SHIFTS])


def _relative_shift(shifts: Reals, misfits: Reals, stated: StatedShift) -> tuple[float, bool]:
    """Choose among the `_shifts_to_try` by their misfits.

    Returns:
        The relative shift, and whether it contradicts the stated shift.
    """
    penalties = [1 + _PENALTY_PER_DENOMINATOR * _as_fraction(shift).denominator for shift in shifts]
    best = int((misfits * penalties).argmin())
    if stated.value is None:
        return float(shifts[best]), False
    # 0 and the stated shift agree with the statement. So does the negative, if the sign is open.
    compatible = 2 if stated.signed else 3
    best_compatible = int(misfits[:compatible].argmin())
    if misfits[best] < CLEARLY_BETTER * misfits[best_compatible]:
        return float(shifts[best]), True
    return float(shifts[best_compatible]), False


def _overrule(stated: StatedShift, relative_shift: float, report: Report) -> None:
    """Warn that the data contradict the stated shift, or refuse the scan if that shift is firm."""
    matching = spell_shift(stated.sign * relative_shift)
    conflict = (
        f"{stated.source} gives a CAIPI shift of {spell_shift(stated.as_stored)}, but the "
        f"references match the collapsed lines with {matching}"
    )
    if stated.firm:
        raise ExactGrappaError(f"{conflict}; if that is right, set fov_shift={matching}")
    report(warning("caipi-shift-overruled", f"{conflict}, which is used"))


def _warn_of_unconfirmed_shift(stated: StatedShift, report: Report) -> None:
    """Warn if the data show no relative shift, and the stated shift cannot settle the true one."""
    rolled = "the slices may be rolled along y; set fov_shift"
    if stated.value is None:
        text = f"nothing states the CAIPI shift, and the references may already hold one: {rolled}"
        report(warning("caipi-shift-unknown", text))
    elif stated.value != 0 and not stated.signed:
        text = (
            f"the references already hold the CAIPI shift, whose sign {stated.source} does not "
            f"give; it is taken as {spell_shift(stated.value)}, so {rolled}"
        )
        report(warning("caipi-sign-unknown", text))


def _without_blips(references: Sequence[Lines], members: Ints, blips: Blips) -> tuple[Lines, ...]:
    """Return the references of a group's members, with each member's `blips` removed."""
    return tuple(blips.applied(references[index], -j) for j, index in enumerate(members))


def confirmed_groups(
    references: Sequence[Lines],
    collapsed: Sequence[Lines],
    mask: Bools,
    partitions: Sequence[Ints],
    labelled: Bools,
    stated: StatedShift,
    report: Report,
) -> list[tuple[Ints, SliceGroup]]:
    """Find the references and the CAIPI blips of each collapsed volume.

    Args:
        references: The single-band lines of every slice. Their y may count from any origin.
        collapsed: The lines of each collapsed volume of one repetition.
        mask: (z, y): the acquired lines of a collapsed volume.
        partitions: The ways to split the references into groups, the likeliest first. Each is
            (group, member), and holds indices into `references`.
        labelled: (volume, reference): the reference that each volume's header points to. A group
            with that reference is preferred where the data can hardly decide.
        stated: What the header or a setting says of the shift.
        report: Is told the warnings.

    Returns:
        For each collapsed volume, the (member,) indices of its references, and the group for the
        fit. The group's references lie in the collapsed k-space, and have no blips.

    Raises:
        ExactGrappaError: If no groups match the collapsed lines, or they contradict a firm shift.
    """
    step = Blips.of(mask, stated.as_stored).step
    references = _aligned_references(references, collapsed, step)
    match = SliceMatch(references, collapsed, step)

    shifts = _shifts_to_try(stated)
    groups, misfits = best_grouping(match, partitions, labelled, shifts)
    relative_shift, contradicts_stated = _relative_shift(shifts, misfits, stated)

    unexplained = check_groups(match, groups, relative_shift)
    if contradicts_stated:
        _overrule(stated, relative_shift, report)
    if unexplained > _DOUBTFUL:
        text = (
            f"the single-band references leave {unexplained:.0%} of the collapsed lines' power "
            "unexplained, so the groups and the CAIPI shift are less certain; expect leakage"
        )
        report(warning("references-mismatch", text))

    if relative_shift != 0:
        blips = Blips.of(mask, relative_shift)
        reference_blips = replace(blips, shift=0)
    else:  # The references have the same blips as the collapsed lines, if there are any.
        _warn_of_unconfirmed_shift(stated, report)
        blips = reference_blips = Blips.of(mask, stated.in_lines)
    return [
        (members, SliceGroup(_without_blips(references, members, reference_blips), blips))
        for members in groups
    ]
