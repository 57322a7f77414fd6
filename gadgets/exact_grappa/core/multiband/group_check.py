"""Look for what speaks against the best groups of a multiband scan.

A wrong group would give plausible images of the wrong slices. So each member is changed in turn,
to see whether the collapsed lines prefer another slice or another shift in its place.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.core.multiband.group_search import Hypothesis, simple_shifts
from exact_grappa.core.multiband.slice_match import Match, SliceMatch

_FAINT = 0.05
"""The share of power below which a volume or a slice is too faint to judge. A volume is compared
with the strongest volume, and a slice with its group."""
_LEAST_GAIN = 1e-3
"""The share of a volume's power that a change of one member must explain in order to count."""
_SINGLE_SLICE_SHIFTS = simple_shifts(12)
"""The shifts that are tried on a single slice, to see whether it contradicts its group."""


class Objection(NamedTuple):
    """What speaks against a hypothesis.

    Attributes:
        text: A clause for a message.
        volume: The index of the collapsed volume that shows it.
        misfit: What stays unexplained of that volume once the fault is mended.
    """

    text: str
    volume: int
    misfit: float


def volume_misfits(match: Match, hypothesis: Hypothesis) -> dict[int, float]:
    """Return the misfit of each volume that is not faint. `match` must lack the common phases."""
    return {
        volume: float(match.misfits(volume, members, hypothesis.member_shifts))
        for volume, members in enumerate(hypothesis.groups)
        if match.power[volume] >= _FAINT * match.power.max()
    }


def _objection_to(match: Match, volume: int, members: Ints, shifts: Reals) -> Objection | None:
    """Say what speaks against a volume's (member,) references and shifts, if anything does."""
    misfit = float(match.misfits(volume, members, shifts))
    # Each member is changed in turn, giving (changed member, alternative, member) hypotheses.
    is_changed = np.eye(len(members), dtype=bool)[:, None]
    one_shift_changed = np.where(is_changed, _SINGLE_SLICE_SHIFTS[:, None], shifts)
    least = {"another shift": match.misfits(volume, members, one_shift_changed).min()}
    outsiders = np.setdiff1d(np.arange(match.slices), members)
    if len(outsiders) > 0:
        one_slice_changed = np.where(is_changed, outsiders[:, None], members)
        least["another slice in its place"] = match.misfits(volume, one_slice_changed, shifts).min()
    change = min(least, key=least.__getitem__)
    if least[change] < match.clearly_better * misfit - _LEAST_GAIN * match.power[volume]:
        text = f"one slice of the best group fits far better with {change}"
        return Objection(text, volume, least[change])

    if isinstance(match, SliceMatch):  # Only a sum says how strong each slice should be.
        expected, fitted = match.shares(volume, members, shifts)
        if ((expected > _FAINT) & (fitted < _FAINT * expected)).any():
            return Objection("one slice of the best group is absent from them", volume, misfit)
    return None


def first_objection(
    match: Match, hypothesis: Hypothesis, volumes: Iterable[int]
) -> Objection | None:
    """Check the groups of some volumes. `match` must lack the common phases."""
    groups, shifts = hypothesis.groups, hypothesis.member_shifts

    def objection_to(volume: int) -> Objection | None:
        return _objection_to(match, volume, groups[volume], shifts)

    for objection in in_parallel("assembly", objection_to, list(volumes)):
        if objection:
            return objection
    if len(np.unique(groups)) < groups.size:
        strongest = int(match.power.argmax())
        misfit = float(match.misfits(strongest, groups[strongest], shifts))
        return Objection("two volumes match the same slices", strongest, misfit)
    return None
