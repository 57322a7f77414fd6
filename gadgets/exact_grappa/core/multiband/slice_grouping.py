"""Which slices each collapsed volume holds, and their CAIPI shift, as far as the data can tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup
from exact_grappa.core.multiband.slice_match import SliceMatch, common_lines, line_offset, lines_at

_CLEARLY = 0.8
"""A hypothesis is contradicted by one that leaves less than this share of its misfit."""
_LABEL = 0.85
"""The factor on the misfit of what the headers suggest."""
_NEGLIGIBLE = 1e-3
"""Of a volume's power: differences in misfit below this decide nothing."""
_DOUBTFUL, _UNRELATED = 0.2, 0.5
"""Shares of a volume's power that stay unexplained."""
_FAINT = 0.05
_PER_DENOMINATOR = 0.005
_REMEDY = "check multiband and fov_shift, and that the references belong to this scan"


def _fractions(most: int) -> Reals:
    """Return the shifts with a denominator up to `most`, in (-1/2, 1/2], the simplest first."""
    shifts = (p / q for q in range(1, most + 1) for p in range(q // 2, -((q + 1) // 2), -1))
    return np.array(list(dict.fromkeys(shifts)))


_LIKELY, _POSSIBLE = _fractions(8), _fractions(12)


def _fraction(shift: float) -> Fraction:
    return Fraction(shift).limit_denominator(1000)


def spell_shift(shift: float) -> str:
    """Spell a shift as the setting `fov_shift` takes it."""
    return str(_fraction(shift))


@dataclass(frozen=True)
class StatedShift:
    """What a header or a setting says of the CAIPI shift."""

    value: float | None
    """For the samples as they were stored. None if nothing states it."""
    source: str = "fov_shift"
    signed: bool = True
    """Whether its sign is to be trusted."""
    firm: bool = True
    """Whether data that show another shift are refused, or else believed."""
    sign: int = 1
    """-1 if the lines are the conjugates of the stored samples."""


class _Hypothesis(NamedTuple):
    groups: Ints
    """(volume, member)."""
    misfits: Reals
    """(volume, shift)."""


def _best_groups(match: SliceMatch, partition: Ints, labelled: Bools, shifts: Reals) -> _Hypothesis:
    """Give each volume the group that fits it best, under the shift of the strongest volume."""
    steps = shifts[:, None] * np.arange(partition.shape[1])
    strongest = match.misfits(int(match.power.argmax()), partition[:, None], steps)
    likely = steps[strongest.min(axis=0).argmin()]
    groups, misfits = [], []
    for volume, power in enumerate(match.power):
        rests = match.misfits(volume, partition, likely) + _NEGLIGIBLE * power
        rests[labelled[volume, partition].any(axis=1)] *= _LABEL
        groups.append(partition[rests.argmin()])
        misfits.append(match.misfits(volume, groups[-1], steps) + _NEGLIGIBLE * power)
    return _Hypothesis(np.array(groups), np.array(misfits))


def _fault(match: SliceMatch, volume: int, members: Ints, shift: float) -> tuple[str, float]:
    """Say what speaks against a volume's group, and return the share that it leaves unexplained."""
    steps, power = shift * np.arange(len(members)), match.power[volume]
    rest = float(match.misfits(volume, members, steps))
    if power < _FAINT * match.power.max():
        return "", 0
    if rest >= _UNRELATED * power:
        return f"the best sum leaves {rest / (power or 1):.0%} of their power unexplained", 1
    own = np.eye(len(members), dtype=bool)[:, None]
    others = np.setdiff1d(np.arange(match.slices), members)
    changes = {"another shift": (members, np.where(own, _POSSIBLE[:, None], steps))}
    if len(others):
        changes["another slice in its place"] = np.where(own, others[:, None], members), steps
    for name, change in changes.items():
        if match.misfits(volume, *change).min() < _CLEARLY * rest - _NEGLIGIBLE * power:
            return f"one slice of the best sum fits far better with {name}", 1
    stated, found = match.shares(volume, members, steps)
    if ((stated > _FAINT) & (found < _FAINT * stated)).any():
        return "one slice of the best sum is absent from them", 1
    return "", rest / power


def _lacking_shift(shifts: Reals, misfits: Reals, stated: StatedShift) -> tuple[float, bool]:
    """Return the shift that the references lack, and whether the `stated` one allows it.

    The `shifts` begin with 0, the stated one and its negative.
    """
    simplicity = [1 + _PER_DENOMINATOR * _fraction(shift).denominator for shift in shifts]
    best = int((misfits * simplicity).argmin())
    if stated.value is None:
        return shifts[best], True
    allowed = int(misfits[: 2 if stated.signed else 3].argmin())
    if misfits[best] < _CLEARLY * misfits[allowed]:
        return shifts[best], False
    return shifts[allowed], True


def _whole_shift(lacking: float, stated: StatedShift, report: Report) -> float:
    """Return the shift of the collapsed lines. One that the references hold too shows as 0."""
    if lacking:
        return lacking
    rolled = "the slices may be rolled along y; set fov_shift"
    if stated.value is None:
        report(
            warning(
                "caipi-shift-unknown",
                f"nothing states the CAIPI shift, and the references may already hold one: {rolled}",
            )
        )
    elif stated.value and not stated.signed:
        report(
            warning(
                "caipi-sign-unknown",
                f"the references already hold the CAIPI shift, whose sign {stated.source} does not "
                f"give; it is taken as {spell_shift(stated.value)}, so {rolled}",
            )
        )
    return stated.sign * (stated.value or 0)


def confirmed_groups(
    references: Sequence[Lines],
    collapsed: Sequence[Lines],
    mask: Bools,
    partitions: Sequence[Ints],
    labelled: Bools,
    stated: StatedShift,
    report: Report,
) -> list[tuple[Ints, SliceGroup]]:
    """Return each collapsed volume's references, by index and as a group; or refuse the scan.

    `mask` is the (z, y) mask of a volume. `partitions` are the ways to split the references into
    groups, each (group, member), the likeliest first. `labelled` marks the reference that each
    volume's header points to, (volume, reference).
    """
    step = Blips.of(mask, stated.value or 0).step
    if not all(any(piece.any() for piece in lines.pieces) for lines in references):
        raise ExactGrappaError("a single-band reference holds only zeros")
    strongest = max(collapsed, key=lambda lines: abs(lines.slab(slice(None))).max())
    offset, y = line_offset(references, strongest, step), common_lines(references)
    positions = np.column_stack([np.zeros_like(y), y + offset])
    references = [Lines(positions, (lines_at(lines, y),)) for lines in references]
    match = SliceMatch(references, collapsed, step)

    value = stated.sign * (stated.value or 0)
    shifts = np.array([0, value, -value, *_LIKELY])
    tried = [_best_groups(match, partition, labelled, shifts) for partition in partitions]
    least = np.array([each.misfits.sum(axis=0).min() for each in tried])
    groups, misfits = tried[int(np.argmax(_LABEL * least <= least.min()))]
    lacking, allowed = _lacking_shift(shifts, misfits.sum(axis=0), stated)

    faults, rests = zip(*(_fault(match, *each, lacking) for each in enumerate(groups)), strict=True)
    if len(np.unique(groups)) < groups.size:
        faults += ("two volumes match the same slices",)
    for fault in filter(None, faults):
        raise ExactGrappaError(
            f"no groups of {groups.shape[1]} single-band references and no CAIPI shift match the "
            f"collapsed lines: {fault}; {_REMEDY}"
        )
    if not allowed:
        found = spell_shift(stated.sign * lacking)
        conflict = (
            f"{stated.source} gives a CAIPI shift of {spell_shift(stated.value or 0)}, but the "
            f"references match the collapsed lines with {found}"
        )
        if stated.firm:
            raise ExactGrappaError(f"{conflict}; if that is right, set fov_shift={found}")
        report(warning("caipi-shift-overruled", f"{conflict}, which is used"))
    if max(rests) > _DOUBTFUL:
        report(
            warning(
                "references-mismatch",
                f"the single-band references leave {max(rests):.0%} of the collapsed lines' power "
                "unexplained, so the groups and the CAIPI shift are less certain; expect leakage",
            )
        )
    blips = Blips.of(mask, _whole_shift(float(lacking), stated, report))
    held = Blips(0 if lacking else blips.shift, blips.step, blips.origin)
    return [
        (
            members,
            SliceGroup(
                tuple(held.applied(references[at], -j) for j, at in enumerate(members)), blips
            ),
        )
        for members in groups
    ]
