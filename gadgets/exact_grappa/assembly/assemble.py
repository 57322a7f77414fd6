"""Assembly: the function from the collected lines of one volume to a `Volume`.

It depends on nothing but its arguments, so volumes can be assembled side by side or ahead of time.
A new correction is one more entry in `_STEPS`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.correction import correct_ghosts, polarity_phase
from exact_grappa.assembly.steps.counters import check_counters, check_polarity
from exact_grappa.assembly.steps.draft import Conventions, Draft
from exact_grappa.assembly.steps.matrix import place_in_matrix
from exact_grappa.assembly.steps.own_acs import own_acs
from exact_grappa.assembly.steps.stored_samples import drop_stored_samples, zero_conventions
from exact_grappa.assembly.steps.to_hybrid_space import to_hybrid_space
from exact_grappa.assembly.steps.trajectory import check_trajectory
from exact_grappa.assembly.volume import LostVolume, Outcome, VolumeError
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Ints

_STEPS: tuple[Callable[[Draft], Draft], ...] = (
    check_trajectory,
    drop_stored_samples,
    check_counters,
    check_polarity,
    correct_ghosts,
)


@dataclass(frozen=True, eq=False)
class Assembled:
    """What became of the lines under one key.

    Attributes:
        outcomes: The volume, its calibration lines alone, or why it is lost. There is none if the
            key had only calibration lines, and they held only zeros.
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


def _assemble(lines: VolumeLines, conventions: Conventions, support: str) -> Assembled:
    draft = to_hybrid_space(lines, conventions)
    fingerprints = np.concatenate([draft.imaging.fingerprints, draft.calibration.fingerprints])
    outcome: Outcome | None
    try:
        for step in _STEPS:
            draft = step(draft)
        outcome = acs = own_acs(draft)
        if lines.head:
            outcome, warnings = place_in_matrix(draft, acs, support)
            draft = draft.with_warnings(*warnings)
    except VolumeError as error:
        outcome = LostVolume(lines.key, error.with_traceback(None))
        draft = replace(draft, warnings=())
    outcomes = (outcome,) if outcome else ()
    return Assembled(
        outcomes, draft.warnings, fingerprints, draft.dropped_zeros, draft.dropped_copies
    )


def assemble(lines: VolumeLines, conventions: Conventions, support: str) -> Assembled:
    """Assemble one volume. Asked again for the same lines, this gives the same object.

    Args:
        lines: All that was collected under the volume's key.
        conventions: What holds for the whole scan; see `learn_conventions`.
        support: The setting of that name, which says whether to look for an elliptical shutter.

    Raises:
        ExactGrappaError: The lines show a fault of the whole scan.
    """
    key = "assembled", conventions, support
    return STORE.get(lines, key, lambda: _assemble(lines, conventions, support))


def learn_conventions(known: Conventions, volumes: Iterable[VolumeLines]) -> Conventions:
    """Let the earliest volumes that can do so settle the conventions that are still open."""
    for volume in sorted(volumes, key=lambda volume: volume.arrival):
        if known.is_zero_filled is None and volume.head:
            known = zero_conventions(to_hybrid_space(volume, known))
        if known.polarity_phase is None and volume.header.is_epi:
            known = replace(known, polarity_phase=polarity_phase(volume))
    return known
