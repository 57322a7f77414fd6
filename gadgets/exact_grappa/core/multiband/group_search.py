"""Find the slices that each collapsed volume of a multiband scan holds, and their blips.

A *partition* is one way to split the single-band references into groups, such as slices that are
spread evenly over the stack, or adjacent slices. Each volume gets the group with the least
*misfit*: the power of the collapsed lines that it leaves unexplained (`Match`).

The comparison shows only the *relative shift*: the shift that the collapsed lines have and the
references lack. Siemens' own references have no blips, so that is the whole CAIPI shift. CMRR's
have the same blips as the collapsed lines, so the relative shift is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.multiband.blip_origin import MOST_PERIOD, best_common_phase, period_of
from exact_grappa.core.multiband.slice_match import Match
from exact_grappa.core.multiband.stated_shift import StatedShift, as_fraction

_HEADER_PREFERENCE = 0.85
"""The factor on the misfit of the group and the partition that the headers suggest. They thus win
if the data can hardly tell the slices apart, as in a uniform phantom."""
_PENALTY_PER_DENOMINATOR = 0.005
"""A shift's misfit is raised by this share for each unit of its denominator. Of two shifts that fit
equally well, the simpler one thus wins."""
_NEARLY_EXACT = 10
"""A misfit below this many times the negligible one ends the search, which saves time."""
_SAME_SHIFT = 0.01
"""Shifts that are closer, such as 0.33 and 1/3, are not rivals."""


def simple_shifts(most_denominator: int) -> Reals:
    """Return the fractions in (-1/2, 1/2] up to a denominator, the smallest denominators first."""
    shifts = []
    for denominator in range(1, most_denominator + 1):
        highest = denominator // 2
        for numerator in range(highest, highest - denominator, -1):
            shifts.append(numerator / denominator)
    return np.array(list(dict.fromkeys(shifts)))


_LIKELY_SHIFTS = simple_shifts(MOST_PERIOD)
"""The shifts that are tried besides the stated one. More fractions would cover rarer protocols, but
lie closer together and be confused more easily."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """How the collapsed volumes of a repetition are made up.

    Attributes:
        groups: (volume, member): the indices of each volume's references.
        shift: The relative shift.
        contradicts: Whether that contradicts the stated shift.
        lead: The misfit of the next best shift that the statement allows, over that of `shift`.
        common: The common phase of each volume, as `Blips.common`. It is None if there is none.
        misfit: That of all volumes together.
    """

    groups: Ints
    shift: float
    contradicts: bool
    lead: float
    common: list[tuple[float, ...]] | None = None
    misfit: float = np.inf

    @property
    def member_shifts(self) -> Reals:
        """(member,): the phase of each member, in cycles per acquired line."""
        return self.shift * np.arange(self.groups.shape[1])


def with_origin(match: Match, hypothesis: Hypothesis) -> Hypothesis:
    """Find each volume's common phase and the misfit. Phases that gain little are left out."""
    shifts, period = hypothesis.member_shifts[None], period_of(hypothesis.shift)
    residuals = np.concatenate(
        [
            match.residuals(volume, members[None], shifts, period)
            for volume, members in enumerate(hypothesis.groups)
        ]
    )
    cycles, misfits = best_common_phase(residuals, hypothesis.shift)
    negligible = match.negligible * match.power.sum()
    with_phases, without = misfits.sum() + negligible, residuals.sum().real + negligible
    if with_phases < match.origin_gain * without:
        return replace(hypothesis, common=list(map(tuple, cycles.tolist())), misfit=with_phases)
    return replace(hypothesis, common=None, misfit=without)


def _as_sets(partition: Ints) -> set[frozenset[int]]:
    return set(map(frozenset, partition.tolist()))


class _Grouping(NamedTuple):
    """The (volume, member) references of each volume, and the (shift,) misfits of them all."""

    groups: Ints
    misfits: Reals


@dataclass(frozen=True, eq=False)
class GroupSearch:
    """What is known of a scan before its data are compared.

    Attributes:
        partitions: The partitions to try, each (group, member), the likeliest first.
        labelled: (volume, reference): the reference that each volume's header points to.
        stated: What the header or a setting says of the shift.
    """

    partitions: Sequence[Ints]
    labelled: Bools
    stated: StatedShift

    def best(self, match: Match) -> Hypothesis:
        """Return the best hypothesis. Blips without a common phase are preferred."""
        plain = with_origin(match, self._search(match, any_origin=False))
        is_exact = plain.misfit < _NEARLY_EXACT * match.negligible * match.power.sum()
        if is_exact and plain.common is None:
            return plain
        other = with_origin(match, self._search(match, any_origin=True))
        if plain.common is None:
            return other if other.misfit < match.origin_gain * plain.misfit else plain
        return plain if plain.misfit < match.origin_gain * other.misfit else other

    @property
    def _shifts(self) -> Reals:
        """The relative shifts to try: 0, the stated shift and its negative come first."""
        return np.array([0, self.stated.in_lines, -self.stated.in_lines, *_LIKELY_SHIFTS])

    def _search(self, match: Match, any_origin: bool) -> Hypothesis:
        """Choose the groups and the shift, from the first partition that fits about as well as any.

        With `any_origin`, each is judged under its best common phase, which `with_origin` gives.
        """
        sets = [_as_sets(partition) for partition in self.partitions]
        # A partition with an earlier one's groups only counts their members from the other end.
        # That is the same as the opposite shift with its origin at the last slice.
        is_mirrored = [groups in sets[:index] for index, groups in enumerate(sets)]
        tried = [index for index in range(len(sets)) if not (any_origin and is_mirrored[index])]
        groupings = [self._grouping(match, self.partitions[index], any_origin) for index in tried]
        least_misfits = np.array([grouping.misfits.min() for grouping in groupings])
        chosen = int(np.argmax(_HEADER_PREFERENCE * least_misfits <= least_misfits.min()))
        is_signed = self.stated.signed and not any_origin and not is_mirrored[tried[chosen]]
        return self._with_shift(match, groupings[chosen], is_signed)

    def _grouping(self, match: Match, partition: Ints, any_origin: bool) -> _Grouping:
        """Give each volume its best group, under the strongest volume's best shift."""
        places = np.arange(partition.shape[1])

        def misfits(volume: int, groups: Ints, shifts: Reals) -> Reals:
            """Return the (group, shift) misfits of a volume."""
            negligible = match.negligible * match.power[volume]
            if not any_origin:
                return match.misfits(volume, groups[:, None], np.outer(shifts, places)) + negligible
            by_shift = []
            for shift in shifts:
                member_shifts = np.broadcast_to(shift * places, groups.shape)
                residuals = match.residuals(volume, groups, member_shifts, period_of(shift))
                by_shift.append(best_common_phase(residuals, shift)[1])
            return np.transpose(by_shift) + negligible

        shifts = self._shifts
        likeliest = misfits(int(match.power.argmax()), partition, shifts).min(axis=0).argmin()
        groups, by_volume = [], []
        for volume in range(len(match.power)):
            by_group = misfits(volume, partition, shifts[[likeliest]])[:, 0]
            holds_labelled_slice = self.labelled[volume, partition].any(axis=1)
            by_group[holds_labelled_slice] *= _HEADER_PREFERENCE
            groups.append(partition[by_group.argmin()])
            by_volume.append(misfits(volume, groups[-1][None], shifts)[0])
        return _Grouping(np.array(groups), np.sum(by_volume, axis=0))

    def _with_shift(self, match: Match, grouping: _Grouping, is_signed: bool) -> Hypothesis:
        """Choose a shift that the statement allows, unless another is clearly better."""
        shifts, misfits = self._shifts, grouping.misfits
        denominators = np.array([as_fraction(shift).denominator for shift in shifts])
        chosen = int((misfits * (1 + _PENALTY_PER_DENOMINATOR * denominators)).argmin())
        allowed, contradicts = len(shifts), False
        if self.stated.value is not None:
            allowed = 2 if is_signed else 3
            best_allowed = int(misfits[:allowed].argmin())
            contradicts = bool(misfits[chosen] < match.clearly_better * misfits[best_allowed])
            chosen = chosen if contradicts else best_allowed
        is_rival = abs((shifts[:allowed] - shifts[chosen] + 0.5) % 1 - 0.5) > _SAME_SHIFT
        lead = misfits[:allowed][is_rival].min(initial=np.inf) / max(misfits[chosen], 1e-150)
        return Hypothesis(grouping.groups, float(shifts[chosen]), contradicts, float(lead))
