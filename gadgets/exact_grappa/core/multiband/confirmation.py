"""Decide how far the data confirm the groups and the shift of a multiband scan.

There are two tests. Sums of the references (`slice_match.py`) are quick and sharp, but only
references of the collapsed lines' own contrast and phase pass. The coils' sensitivities
(`coil_match.py`) do not depend on those, and decide wherever the sums leave too much unexplained.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.coil_match import CoilMatch
from exact_grappa.core.multiband.group_check import Objection, first_objection, volume_misfits
from exact_grappa.core.multiband.group_search import GroupSearch, Hypothesis, with_origin
from exact_grappa.core.multiband.principal_components import (
    PRINCIPAL_COMPONENTS,
    are_principal_components,
)
from exact_grappa.core.multiband.slice_group import Blips
from exact_grappa.core.multiband.slice_match import Match, SliceMatch
from exact_grappa.core.multiband.stated_shift import StatedShift, spell_shift

_SUMS_DECIDE = 0.03
"""Sums that leave less than this share unexplained, beyond the noise, need no second test. With
more, they also misjudge the common phase by some degrees."""
_SUMS_CONFIRM, _SUMS_UNRELATED = 0.2, 0.5
"""Sums confirm a hypothesis if they leave less than the first share unexplained, noise included.
From the second on they say nothing, since wrong groups do about as well."""
_COILS_DOUBTFUL, _COILS_UNRELATED = 0.04, 0.1
"""The shares beyond the noise that the coils may leave unexplained without a warning, and without a
refusal. In simulations, references of another contrast left under 1 %, and those with other
channels over 15 %."""
_CLEAR_LEAD = 1.1
"""The coils tell two shifts apart if their misfits differ by this factor. Noise alone moved a
misfit by about 1 %."""


class _Fit(NamedTuple):
    """A hypothesis, with a match from which its common phases were removed."""

    match: Match
    hypothesis: Hypothesis
    misfits: dict[int, float]

    def share(self, volume: int, misfit: float) -> float:
        """Return a misfit as a share of its volume's power. A blank volume is not explained."""
        power = self.match.power[volume]
        return misfit / power if power > 0 else 1

    def excess(self, volume: int, misfit: float) -> float:
        """Return that share without the noise, and as if the fit absorbed nothing by chance."""
        factor = self.hypothesis.groups.shape[1]
        noise = (1 + factor) * self.match.noise  # That of the lines, and of each reference.
        return self.share(volume, misfit / self.match.free_share(factor) - noise)

    @property
    def worst_volume(self) -> int:
        """The volume with the largest `excess`."""
        return max(self.misfits, key=lambda volume: self.excess(volume, self.misfits[volume]))

    @property
    def most_excess(self) -> float:
        """The largest `excess` of any volume."""
        return self.excess(self.worst_volume, self.misfits[self.worst_volume])

    @property
    def most_unexplained(self) -> float:
        """The largest `share` of any volume."""
        return max(self.share(*each) for each in self.misfits.items())


def _sums_decide(sums: _Fit, objection: Objection | None) -> bool:
    """Say whether some sum of references, if not the one that was expected, fits closely."""
    volume = objection.volume if objection else sums.worst_volume
    misfit = objection.misfit if objection else sums.misfits[volume]
    is_related = sums.share(volume, misfit) < _SUMS_UNRELATED
    return is_related and sums.excess(volume, misfit) < _SUMS_DECIDE


def _unconfirmed(sums: _Fit) -> str:
    return (
        f"sums of the single-band references leave {sums.most_unexplained:.0%} of the collapsed "
        "lines' power unexplained"
    )


def _unconfirmed_note(sums: _Fit) -> list[Diagnostic]:
    if sums.most_unexplained <= _SUMS_CONFIRM:
        return []
    text = (
        f"{_unconfirmed(sums)}, so they could not confirm the multiband factor and the CAIPI "
        "shift. References of another contrast or phase have this effect, and so has strong noise"
    )
    return [note("multiband-unconfirmed", text)]


def _unsure_of_shift(sums: _Fit, coils: _Fit, stated: StatedShift) -> Diagnostic:
    shift = spell_shift(stated.sign * coils.hypothesis.shift)
    text = (
        f"{_unconfirmed(sums)}, and the coils hardly tell which CAIPI shift the references lack; "
        f"it is taken as {shift}, so check the images for leakage between slices"
    )
    return warning("references-mismatch", text)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The lines that are compared. `Match` describes the attributes, as its arguments."""

    references: Sequence[Lines]
    collapsed: Sequence[Lines]
    lattice: Blips

    def confirmed(self, search: GroupSearch) -> tuple[Hypothesis, list[Diagnostic]]:
        """Return the hypothesis to reconstruct by, and what the user must know of it.

        Raises:
            ExactGrappaError: If no groups match the collapsed lines.
        """
        match = SliceMatch(self.references, self.collapsed, self.lattice)
        sums = self._fit(match, search.best(match))
        objection = first_objection(sums.match, sums.hypothesis, sums.misfits)
        if _sums_decide(sums, objection):
            if objection:
                raise self._refusal(sums, objection.text)
            return sums.hypothesis, _unconfirmed_note(sums)
        if sums.hypothesis.contradicts:  # Another shift may only be a compromise for one odd slice.
            as_stated = replace(sums.hypothesis, shift=search.stated.in_lines, common=None)
            plain = self._fit(match, as_stated)
            fault = first_objection(match, plain.hypothesis, [plain.worst_volume])
            if fault and _sums_decide(plain, fault):
                raise self._refusal(plain, fault.text)

        is_disputed = objection is not None or sums.hypothesis.contradicts
        is_sound = not is_disputed and sums.most_unexplained < _SUMS_UNRELATED
        return self._confirmed_by_coils(search, sums, is_sound)

    def _confirmed_by_coils(
        self, search: GroupSearch, sums: _Fit, is_sound: bool
    ) -> tuple[Hypothesis, list[Diagnostic]]:
        """Let the coils decide. `is_sound` says that nothing spoke against the sums' choice."""
        coils, is_from_sums = self._by_coils(search, sums, is_sound)
        if coils.most_excess > _COILS_DOUBTFUL and are_principal_components(self.references):
            raise self._refusal(coils, _unconfirmed(sums), PRINCIPAL_COMPONENTS)
        if not is_from_sums:
            self._check_coils(coils, search)
        if not is_from_sums and coils.hypothesis.lead < _CLEAR_LEAD:
            return coils.hypothesis, [_unsure_of_shift(sums, coils, search.stated)]
        if sums.most_unexplained > _SUMS_CONFIRM and coils.most_excess > _COILS_DOUBTFUL:
            text = (
                f"{_unconfirmed(sums)}, and their coil sensitivities {coils.most_unexplained:.0%}; "
                "expect leakage between slices"
            )
            return coils.hypothesis, [warning("references-mismatch", text)]
        return coils.hypothesis, _unconfirmed_note(sums)

    def _fit(self, match: Match, hypothesis: Hypothesis) -> _Fit:
        if hypothesis.common:
            collapsed = [
                replace(self.lattice, common=common).removed(lines, member=0)
                for lines, common in zip(self.collapsed, hypothesis.common, strict=True)
            ]
            match = type(match)(self.references, collapsed, self.lattice)
        return _Fit(match, hypothesis, volume_misfits(match, hypothesis))

    def _by_coils(self, search: GroupSearch, sums: _Fit, is_sound: bool) -> tuple[_Fit, bool]:
        """Return the coils' best hypothesis, and whether it has the groups and shift of the sums.

        Those are kept if nothing spoke against them, unless the coils clearly prefer others.
        """
        match = CoilMatch(self.references, self.collapsed, self.lattice)
        kept = with_origin(match, sums.hypothesis)
        if is_sound and sums.most_unexplained <= _SUMS_CONFIRM:
            return self._fit(match, kept), True
        best = search.best(match)
        if is_sound and best.misfit >= match.clearly_better * kept.misfit:
            return self._fit(match, kept), True
        return self._fit(match, best), False

    def _check_coils(self, coils: _Fit, search: GroupSearch) -> None:
        """Refuse a hypothesis that rests on the coils alone, unless they bear it out."""
        if coils.most_excess >= _COILS_UNRELATED:
            share = f"{coils.most_unexplained:.0%}"
            raise self._refusal(coils, f"even their coil sensitivities leave {share} unexplained")
        # This test is slow, and a wrong member shows most in the volume that fits worst.
        objection = first_objection(coils.match, coils.hypothesis, [coils.worst_volume])
        if objection:
            raise self._refusal(coils, objection.text)
        if search.stated.value is None and coils.hypothesis.lead < _CLEAR_LEAD:
            raise ExactGrappaError(
                "nothing states the CAIPI shift, and the single-band references match the "
                "collapsed lines too loosely to show it; set fov_shift to the protocol's shift"
            )

    def _refusal(self, fit: _Fit, reason: str, advice: str = "") -> ExactGrappaError:
        factor = fit.hypothesis.groups.shape[1]
        advice = advice or "Check that the references have this scan's slices and channels"
        return ExactGrappaError(
            f"no groups of {factor} single-band references and no CAIPI shift match the collapsed "
            f"lines: {reason}. {advice}"
        )
