"""The step of assembly that aligns interleaved EPI shots whose navigators missed their phase.

Each shot is multiplied by one number, so the noise of its lines is unchanged in every respect.
`core/epi/interleaves.py` has the mathematics.
"""

from dataclasses import replace

import numpy as np

from exact_grappa.assembly.epi.line_order import have_both_polarities, lie_within_trains
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.common.diagnostics import note, warning
from exact_grappa.core.epi.interleaves import InterleavePhases, interleave_phases, lattice_step

_LEAST_IMAGING_PHASE = 0.1
"""In radians. Imaging shots that differ by less are left to their navigators, so that the noise of
the lines does not change the correction from one repetition to the next."""

_CALIBRATION_ALIGNED = note(
    "epi-calibration-aligned",
    "the shots of the EPI calibration differ in phase beyond what their navigators show, and are "
    "aligned by their own lines",
)
_CALIBRATION_IN_DOUBT = warning(
    "epi-calibration-shots-differ",
    "the shots of the EPI calibration differ in phase beyond what their navigators show. They are "
    "aligned by their own lines, which leave the object's place along y in doubt; check the image "
    "for a shift along y",
)
_IMAGING_ALIGNED = warning(
    "epi-shots-differ",
    f"the shots of some EPI images differ in phase by more than {_LEAST_IMAGING_PHASE} rad beyond "
    "what their navigators show, and are aligned by their own lines, with one phase for each shot; "
    "check the images for remaining ghosts, and for a shift along y",
)


def _step_and_shots(lines: HybridLines) -> tuple[int, int]:
    """Return the distance along y between lines, and how many shots are interleaved to give it."""
    y = lines.counters[:, 1]
    in_time = y[np.argsort([line.number for line in lines.records])]
    step, step_in_train = lattice_step(y), int(np.bincount(abs(np.diff(in_time))).argmax())
    return step, step_in_train // step


def aligned_shots(lines: HybridLines, least: float) -> tuple[HybridLines, InterleavePhases | None]:
    """Align the shots of one image if they differ by `least` radians, and say what was removed."""
    if not have_both_polarities(lines.records):
        return lines, None
    step, shots = _step_and_shots(lines)
    if shots < 2:
        return lines, None
    found = interleave_phases(lines.lines.averaged(), step, shots)
    if found is None or found.spread < least:
        return lines, None
    phases = found.phases[lines.counters[:, 1] // step % shots]
    return lines.turned(-phases[:, None]), found


def align_interleaves(draft: Draft) -> Draft:
    """Align the shots of an EPI volume and those of its separate ACS, after ghost correction."""
    if not draft.collected.header.is_epi:
        return draft
    if lie_within_trains(draft.calibration.records, draft.imaging.records):
        return draft  # An embedded ACS breaks the regular turns that the shots take.
    calibration, found = aligned_shots(draft.calibration, least=0)
    if found:
        said = _CALIBRATION_IN_DOUBT if found.may_be_shifted else _CALIBRATION_ALIGNED
        draft = replace(draft, calibration=calibration).with_warnings(said)
    imaging, found = aligned_shots(draft.imaging, _LEAST_IMAGING_PHASE)
    if found:
        draft = replace(draft, imaging=imaging).with_warnings(_IMAGING_ALIGNED)
    return draft
