"""Find the slices that each collapsed volume of a multiband scan holds, and check that choice.

A *partition* is one way to split the single-band references into groups, such as slices that are
spread evenly over the stack, or adjacent slices. Each volume gets the group whose sum has the least
*misfit*: the power of the collapsed lines that it leaves unexplained (`slice_match.py`).

A wrong group would give plausible images of the wrong slices. So the best one is still refused if
the data speak against it. `slice_grouping.py` calls both steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.multiband.slice_match import SliceMatch

CLEARLY_BETTER = 0.8
"""A hypothesis is contradicted by another that leaves less than this share of its misfit. Closer to
1, noise and motion would refuse good scans."""
_HEADER_PREFERENCE = 0.85
"""The factor on the misfit of the group and the partition that the headers suggest. They thus win
if the data can hardly tell the slices apart, as in a uniform phantom."""
_NEGLIGIBLE = 1e-3
"""The share of a volume's power below which differences in misfit decide nothing. Without it,
rounding would choose among hypotheses that all fit noise-free data."""
_UNRELATED = 0.5
"""From this unexplained share of a volume's power on, the references are taken not to belong."""
_FAINT = 0.05
"""The share of power below which a volume or a slice is too faint to judge. A volume is compared
with the strongest volume, and a slice with its group."""
_MOST_DENOMINATOR = 12
"""The finest shifts that are tried on a single slice, to see whether it contradicts its group."""


def simple_shifts(most_denominator: int) -> Reals:
    """Return the fractions in (-1/2, 1/2] up to a denominator, the smallest denominators first."""
    shifts = []
    for denominator in range(1, most_denominator + 1):
        highest = denominator // 2
        for numerator in range(highest, highest - denominator, -1):
            shifts.append(numerator / denominator)
    return np.array(list(dict.fromkeys(shifts)))


_SINGLE_SLICE_SHIFTS = simple_shifts(_MOST_DENOMINATOR)


class Grouping(NamedTuple):
    """A group of references for each collapsed volume, and how well they fit.

    Attributes:
        groups: (volume, member): the indices of each volume's references.
        misfits: (shift,): the misfit of all volumes together, under each shift that was tried.
    """

    groups: Ints
    misfits: Reals


def _grouping(match: SliceMatch, partition: Ints, labelled: Bools, shifts: Reals) -> Grouping:
    """Give each volume its best group of a partition, under the strongest volume's best shift."""
    member_shifts = shifts[:, None] * np.arange(partition.shape[1])
    strongest = int(match.power.argmax())
    by_group_and_shift = match.misfits(strongest, partition[:, None], member_shifts)
    likeliest_shifts = member_shifts[by_group_and_shift.min(axis=0).argmin()]

    groups, misfits = [], []
    for volume, power in enumerate(match.power):
        by_group = match.misfits(volume, partition, likeliest_shifts) + _NEGLIGIBLE * power
        holds_labelled_slice = labelled[volume, partition].any(axis=1)
        by_group[holds_labelled_slice] *= _HEADER_PREFERENCE
        members = partition[by_group.argmin()]
        groups.append(members)
        misfits.append(match.misfits(volume, members, member_shifts) + _NEGLIGIBLE * power)
    return Grouping(np.array(groups), np.array(misfits).sum(axis=0))


def best_grouping(
    match: SliceMatch, partitions: Sequence[Ints], labelled: Bools, shifts: Reals
) -> Grouping:
    """Choose the groups, from the first partition that fits about as well as any other.

    Args:
        match: The collapsed volumes and the references.
        partitions: The partitions to try, each (group, member), the likeliest first.
        labelled: (volume, reference): the reference that each volume's header points to.
        shifts: (shift,): the CAIPI shifts to try, as fractions of the field of view.
    """
    groupings = [_grouping(match, partition, labelled, shifts) for partition in partitions]
    least_misfits = np.array([grouping.misfits.min() for grouping in groupings])
    about_as_good = _HEADER_PREFERENCE * least_misfits <= least_misfits.min()
    return groupings[int(np.argmax(about_as_good))]


def _objection(
    match: SliceMatch, volume: int, members: Ints, shifts: Reals, misfit: float
) -> str | None:
    """Say what speaks against a volume's (member,) references and shifts, if anything does."""
    power = match.power[volume]
    if misfit >= _UNRELATED * power:
        share = misfit if power == 0 else misfit / power
        return f"the best sum leaves {share:.0%} of their power unexplained"

    # Each member is changed in turn, giving (changed member, alternative, member) hypotheses.
    is_changed = np.eye(len(members), dtype=bool)[:, None]
    clearly_less = CLEARLY_BETTER * misfit - _NEGLIGIBLE * power
    one_shift_changed = np.where(is_changed, _SINGLE_SLICE_SHIFTS[:, None], shifts)
    if match.misfits(volume, members, one_shift_changed).min() < clearly_less:
        return "one slice of the best sum fits far better with another shift"
    outsiders = np.setdiff1d(np.arange(match.slices), members)
    if len(outsiders) > 0:
        one_slice_changed = np.where(is_changed, outsiders[:, None], members)
        if match.misfits(volume, one_slice_changed, shifts).min() < clearly_less:
            return "one slice of the best sum fits far better with another slice in its place"

    expected, fitted = match.shares(volume, members, shifts)
    if ((expected > _FAINT) & (fitted < _FAINT * expected)).any():
        return "one slice of the best sum is absent from them"
    return None


def _refusal(factor: int, objection: str) -> ExactGrappaError:
    return ExactGrappaError(
        f"no groups of {factor} single-band references and no CAIPI shift match the collapsed "
        f"lines: {objection}; check multiband and fov_shift, and that the references belong to "
        "this scan"
    )


def check_groups(match: SliceMatch, groups: Ints, shift: float) -> float:
    """Refuse groups that the data contradict.

    Args:
        match: The collapsed volumes and the references.
        groups: (volume, member): the indices of each volume's references.
        shift: The CAIPI shift that the references need in order to match the collapsed lines.

    Returns:
        The largest share of a volume's power that stays unexplained. Faint volumes do not count.
    """
    factor = groups.shape[1]
    member_shifts = shift * np.arange(factor)
    most_unexplained = 0.0
    for volume, members in enumerate(groups):
        power = match.power[volume]
        if power < _FAINT * match.power.max():
            continue
        misfit = float(match.misfits(volume, members, member_shifts))
        objection = _objection(match, volume, members, member_shifts, misfit)
        if objection is not None:
            raise _refusal(factor, objection)
        most_unexplained = max(most_unexplained, misfit / power)
    if len(np.unique(groups)) < groups.size:
        raise _refusal(factor, "two volumes match the same slices")
    return most_unexplained
