"""The step of assembly that applies the correction echoes of spin-echo trains.

The echoes of a train differ in phase and in timing, most of all the odd ones from the even ones.
Each line is multiplied by the phase along x that brings the correction echo of its segment into
line with that of the centre of k-space. The phase is the same for all coils, so the noise maps stay
exact. Magnitudes are left alone: the decay along the train is the contrast of the image.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.added_phase import AddedPhase
from exact_grappa.assembly.epi.correction import central_row
from exact_grappa.assembly.epi.shot import Navigator
from exact_grappa.assembly.hybrid_lines import HybridLines, turned_together
from exact_grappa.assembly.line import Line
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.steps.own_acs import has_separate_acs
from exact_grappa.assembly.steps.to_hybrid_space import calibration_readout
from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.epi.echo_phases import echo_phases
from exact_grappa.core.kspace.centre_samples import show_an_object

_APPLIED = note(
    "correction-echoes-applied",
    "the echoes of the trains differ in phase, and are aligned by their phase-correction lines",
)
UNUSABLE_ECHOES = warning(
    "correction-echoes-unusable",
    "the phase-correction lines of some echoes are missing, hold no signal, or are unlike the "
    "others; those echoes are not corrected, so expect ghosts or blurring along y",
)

EchoesByShot = dict[int, dict[int, Navigator]]
"""Correction echoes, by the number of their shot and then by their segment."""


def correction_echoes(
    volume: VolumeLines, records: Sequence[Line], of_separate_acs: bool = False
) -> EchoesByShot:
    """Return the correction echoes that serve some lines of a volume.

    A shot is left out unless two or more of the segments of its lines have an echo each. Where a
    segment has several, that of the volume's contrast and of the lines' kind is preferred.

    Args:
        volume: The volume. EPI, and any other scan whose readout alternates, has no such echoes.
        records: The lines of its image, or those of its separate ACS.
        of_separate_acs: Whether they are the latter.
    """
    shots = volume.shots
    has_echoes = any(len(shot.navigators) > 1 for shot in shots.values())
    if not has_echoes or volume.header.is_epi or volume.has_both_polarities:
        return {}
    coils = (volume.head or volume.calibration_heads[0]).active_channels
    segments: defaultdict[int, set[int]] = defaultdict(set)
    for line in records:
        segments[line.shot].add(line.segment)

    def preference(echo: Navigator) -> tuple[bool, bool]:
        return echo.contrast == volume.key.contrast, echo.is_flagged == of_separate_acs

    found = {}
    for number, in_use in segments.items():
        by_segment = {
            echo.segment: echo
            for echo in sorted(shots[number].navigators, key=preference)
            if echo.segment in in_use and len(echo.samples) == coils
        }
        if len(by_segment) > 1:
            found[number] = by_segment
    return found


def _phase_to_add(
    volume: VolumeLines, lines: HybridLines, by_shot: EchoesByShot, readout: Readout
) -> tuple[Reals | None, list[Diagnostic]]:
    """Return the (line, x) correction of one image, or None if it needs none, and what to say."""
    central_segment = lines.records[central_row(volume, lines)].segment
    index_of: dict[tuple[int, int], int] = {}
    profiles: list[Complexes] = []
    references: list[int] = []
    for number, by_segment in by_shot.items():
        for segment, echo in by_segment.items():
            index_of[number, segment] = len(profiles)
            profiles.append(transform(readout, echo.echo, echo.samples[None])[:, 0])
        # Each train has its own reference, since in 3D it may carry a partition's encoding.
        reference = central_segment if central_segment in by_segment else min(by_segment)
        references += [index_of[number, reference]] * len(by_segment)
    measured = echo_phases(np.array(profiles, complex), np.array(references))

    indices = np.array([index_of.get((line.shot, line.segment), -1) for line in lines.records])
    is_served = (indices >= 0) & measured.is_alike[indices]
    diagnostics = [UNUSABLE_ECHOES] if not is_served.all() and show_an_object(lines.lines) else []
    if not measured.are_real:
        return None, diagnostics
    phase = np.where(is_served[:, None], -measured.phases.astype(np.float32)[indices], 0)
    return phase, [_APPLIED, *diagnostics]


def _corrected_acs(draft: Draft) -> Draft:
    volume, calibration = draft.collected, draft.calibration
    by_shot = correction_echoes(volume, calibration.records, of_separate_acs=True)
    if not by_shot:
        return draft
    phase, diagnostics = _phase_to_add(volume, calibration, by_shot, calibration_readout(volume))
    if phase is not None:
        draft = replace(draft, calibration=calibration.turned(phase))
    return draft.with_warnings(*diagnostics)


def _corrected_image(draft: Draft, with_calibration: bool) -> Draft:
    volume = draft.collected
    parts = [draft.imaging, draft.calibration] if with_calibration else [draft.imaging]
    lines = HybridLines.joined(parts)
    by_shot = correction_echoes(volume, lines.records)
    if not by_shot:
        return draft
    phase, diagnostics = _phase_to_add(volume, lines, by_shot, volume.readout)
    if phase is not None:
        imaging, *embedded = turned_together(parts, phase)
        added = AddedPhase(lines.counters, np.zeros(len(lines), bool), phase, len(by_shot))
        calibration = embedded[0] if embedded else draft.calibration
        draft = replace(draft, imaging=imaging, calibration=calibration, added_phase=added)
    return draft.with_warnings(*diagnostics)


def apply_correction_echoes(draft: Draft) -> Draft:
    """Correct the lines of a volume that has correction echoes. Others pass unchanged."""
    if not correction_echoes(draft.collected, draft.imaging.records + draft.calibration.records):
        return draft
    if has_separate_acs(draft):
        return _corrected_image(_corrected_acs(draft), with_calibration=False)
    return _corrected_image(draft, with_calibration=True)
