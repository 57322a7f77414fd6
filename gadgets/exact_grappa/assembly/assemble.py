"""Assembly: the function from the collected lines of one volume to a `Volume`.

It depends on nothing but its arguments, so volumes can be assembled side by side or ahead of time.
A new correction is one more entry in `_CORRECTIONS`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.assembly.collection.collected import SEPARATE_MODES, VolumeLines
from exact_grappa.assembly.epi.correction import correct_ghosts, polarity_phase
from exact_grappa.assembly.epi.interleaves import align_interleaves
from exact_grappa.assembly.epi.navigation import measure_together
from exact_grappa.assembly.epi.without_navigators import with_new_phases
from exact_grappa.assembly.steps.averages import (
    AVERAGES_KEPT_APART,
    averages_differ,
    each_average,
    has_averages,
)
from exact_grappa.assembly.steps.correction_echoes import apply_correction_echoes
from exact_grappa.assembly.steps.counters import check_counters, check_polarity
from exact_grappa.assembly.steps.draft import Conventions, Draft
from exact_grappa.assembly.steps.matrix import place_in_matrix
from exact_grappa.assembly.steps.own_acs import own_acs
from exact_grappa.assembly.steps.stored_samples import drop_stored_samples, zero_conventions
from exact_grappa.assembly.steps.to_hybrid_space import to_hybrid_space
from exact_grappa.assembly.steps.trajectory import check_trajectory
from exact_grappa.assembly.volume import LostVolume, Outcome, VolumeError, VolumeKey
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Ints

_Step = Callable[[Draft], Draft]

_CHECKS: tuple[_Step, ...] = (check_trajectory, drop_stored_samples, check_counters, check_polarity)
"""The steps that settle which lines a volume has."""
_CORRECTIONS: tuple[_Step, ...] = (correct_ghosts, align_interleaves, apply_correction_echoes)
"""The steps that change the phase of lines. Averages that are kept apart take them one by one."""


@dataclass(frozen=True, eq=False)
class Assembled:
    """What became of the lines under one key.

    Attributes:
        outcomes: The volume, its calibration lines alone, or why it is lost. Averages that differ
            in phase give one each. There is none if the key had only calibration lines, and they
            held only zeros.
        warnings: What is doubtful about it.
        fingerprints: Those of all its lines, by which a copy that arrives late is known.
        dropped_zeros: The number of lines of zeros that count as not acquired.
        dropped_copies: The number of exact copies that were dropped.
    """

    outcomes: tuple[Outcome, ...]
    warnings: tuple[Diagnostic, ...]
    fingerprints: Ints
    dropped_zeros: int
    dropped_copies: int


def _after(steps: Iterable[_Step], draft: Draft) -> Draft:
    for step in steps:
        draft = step(draft)
    return draft


def _finished(corrected: Draft, support: str) -> tuple[Outcome | None, tuple[Diagnostic, ...]]:
    """Return what a corrected draft becomes, and its warnings."""
    acs = own_acs(corrected)
    if not corrected.collected.head:
        return acs, corrected.warnings
    try:
        volume, warnings = place_in_matrix(corrected, acs, support)
    except VolumeError as error:
        return LostVolume(corrected.collected.key, error.with_traceback(None)), ()
    return volume, (*corrected.warnings, *warnings)


def _corrected_drafts(checked: Draft) -> Iterator[Draft]:
    """Yield the corrected draft, or one for each of its averages if those cannot be summed."""
    is_in_stack_apart = checked.collected.key.without_slice in checked.conventions.averages_apart
    if not (is_in_stack_apart and has_averages(checked.imaging.records)):
        corrected = _after(_CORRECTIONS, checked)
        if not averages_differ(corrected):
            yield corrected
            return
    for average in each_average(checked.with_warnings(AVERAGES_KEPT_APART)):
        yield _after(_CORRECTIONS, average)


def _acs_of_blank_volume(draft: Draft) -> Outcome | None:
    """Return a separate ACS that came with a blank volume. The later volumes still need it."""
    is_separate = draft.collected.header.encodings[0].calibration_mode in SEPARATE_MODES
    if not (is_separate and draft.imaging.is_blank.all()):
        return None
    return own_acs(_after(_CORRECTIONS, drop_stored_samples(draft)))


def _assemble(lines: VolumeLines, conventions: Conventions, support: str) -> Assembled:
    draft = to_hybrid_space(lines, conventions)
    fingerprints = np.concatenate([draft.imaging.fingerprints, draft.calibration.fingerprints])
    try:
        draft = _after(_CHECKS, draft)
        results = [_finished(corrected, support) for corrected in _corrected_drafts(draft)]
    except VolumeError as error:
        results = [(LostVolume(lines.key, error.with_traceback(None)), ())]
        results.append((_acs_of_blank_volume(draft), ()))
    outcomes = tuple(outcome for outcome, _ in results if outcome)
    warnings = tuple(found for _, warnings in results for found in warnings)
    return Assembled(outcomes, warnings, fingerprints, draft.dropped_zeros, draft.dropped_copies)


def assemble(lines: VolumeLines, conventions: Conventions, support: str) -> Assembled:
    """Assemble one volume. Asked again for the same lines, this gives the same object.

    Args:
        lines: All that was collected under the volume's key.
        conventions: What holds for the whole scan; see `learn_conventions`.
        support: The setting of that name, which says whether to look for an elliptical shutter.

    Raises:
        ExactGrappaError: The lines show a fault of the whole scan.
    """
    conventions = conventions.for_slice(lines.key.slice)
    key = "assembled", conventions, support
    return STORE.get(lines, key, lambda: _assemble(lines, conventions, support))


def _has_averages_that_differ(lines: VolumeLines, conventions: Conventions) -> bool:
    try:
        return averages_differ(_after(_CHECKS + _CORRECTIONS, to_hybrid_space(lines, conventions)))
    except VolumeError:
        return False  # The volume is reported as lost in its turn.


def _stacks_with_averages_apart(
    volumes: Iterable[VolumeLines], conventions: Conventions
) -> frozenset[VolumeKey]:
    """Find the stacks in which the averages of any slice differ in phase.

    A slice with little signal cannot show that they do, but must have the same volumes as its
    neighbours, or they would form no array. A volume that is alone is judged as it is assembled.
    """
    stacks: defaultdict[VolumeKey, list[VolumeLines]] = defaultdict(list)
    for volume in volumes:
        if has_averages(volume.imaging.records):
            stacks[volume.key.without_slice].append(volume)
    return frozenset(
        key
        for key, slices in stacks.items()
        if len(slices) > 1 and any(_has_averages_that_differ(each, conventions) for each in slices)
    )


def learn_conventions(known: Conventions, volumes: Collection[VolumeLines]) -> Conventions:
    """Let the earliest volumes that can do so settle the conventions that are still open.

    This is the one look at all the volumes that finish together, so it measures their navigators.
    """
    in_order = sorted(volumes, key=lambda volume: volume.arrival)
    measure_together(in_order)
    for volume in in_order:
        if known.is_zero_filled is None and volume.head:
            known = zero_conventions(to_hybrid_space(volume, known))
        if known.polarity_phase is None and volume.header.is_epi:
            known = replace(known, polarity_phase=polarity_phase(volume))
    known = replace(known, held_phases=with_new_phases(known.held_phases, in_order))
    return replace(known, averages_apart=_stacks_with_averages_apart(volumes, known))
