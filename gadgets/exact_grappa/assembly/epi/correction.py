"""Ghost correction, the step of assembly that removes the phase errors of EPI lines.

Each line is multiplied by a phase along x that the navigators of its shot give. The phase is the
same for all coils, so the noise maps stay exact. `core/epi/ghost.py` has the mathematics. Lines
without navigators take the phase that `without_navigators.py` has found for their slice.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.collection.collected import CollectedLines, VolumeLines
from exact_grappa.assembly.epi.added_phase import AddedPhase
from exact_grappa.assembly.epi.held_phase import phase_for
from exact_grappa.assembly.epi.line_order import (
    echo_numbers,
    have_both_polarities,
    lie_within_trains,
)
from exact_grappa.assembly.epi.navigation import navigations
from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.hybrid_lines import HybridLines, turned_together
from exact_grappa.assembly.placement import centres_of
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.steps.to_hybrid_space import calibration_readout, imaging_readout
from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.core.arrays import Ints
from exact_grappa.core.epi.ghost import NavigatorFit, Partitions, phase_errors
from exact_grappa.core.epi.ghost_from_lines import correction_of
from exact_grappa.core.kspace.centre_samples import line_amplitudes

_LEAST_AGREEMENT = 0.8
"""Navigators of opposite polarity should be about as alike as those of one polarity. Below this
share of that, something other than a phase sets them apart."""

_FAULTS = {
    "epi-one-polarity": (
        "have one polarity, and get no ghost correction; if they alternate, set IS_REVERSE"
    ),
    "epi-no-navigators": (
        "have no navigators (phase-correction lines of both polarities); expect ghosts"
    ),
    "epi-navigators-without-signal": (
        "have navigators without signal; where these show an object, expect ghosts"
    ),
    "epi-polarities-differ": (
        "have navigators whose two polarities do not match, so expect ghosts; check the "
        "timing, and that reversed lines are flagged so and stored in time order"
    ),
    "epi-navigators-borrowed": (
        "have no navigators of their own, and take those of another shot of their slice"
    ),
    "epi-phase-in-doubt": (
        "have no navigators, and their ghost phase is in doubt, since the corrected object is off "
        "centre or reaches the edge along y; check the images for ghosts, and for a shift by half "
        "the field of view"
    ),
}
"""What can be wrong with the lines of a shot, by the code of its warning."""

_PHASE_FROM_LINES = note(
    "epi-phase-from-lines",
    "EPI lines without navigators are corrected for ghosts by a phase that is estimated from the "
    "lines themselves, once for each slice",
)


class _Measurement(NamedTuple):
    """What the navigators of a shot show, if anything, and the code of any fault."""

    navigation: NavigatorFit | None
    fault: str | None


def _judged(shot: Shot, navigation: NavigatorFit | None) -> _Measurement:
    if navigation is None:
        return _Measurement(None, "epi-no-navigators")
    if max(navigation.agreement, navigation.steadiness) < navigation.chance:
        return _Measurement(None, "epi-navigators-without-signal")
    if navigation.agreement < _LEAST_AGREEMENT * navigation.steadiness or navigation.is_mirrored:
        return _Measurement(navigation, "epi-polarities-differ")
    return _Measurement(navigation, "epi-navigators-borrowed" if shot.is_borrowed else None)


def _measure(
    volume: VolumeLines, shot_numbers: Iterable[int], readout: Readout, coils: int
) -> list[_Measurement]:
    shots, found = volume.shots, navigations(volume, readout, coils)
    return [_judged(shots[number], found.get(number)) for number in shot_numbers]


def _clearest(measurements: Sequence[_Measurement]) -> NavigatorFit | None:
    """Return the navigation whose polarities agree best."""
    usable = [navigation for navigation, _ in measurements if navigation]
    return max(usable, key=lambda navigation: navigation.agreement, default=None)


def polarity_phase(volume: VolumeLines) -> float | None:
    """Return the phase between the two polarities of a volume at x = 0, if navigators show it."""

    def measured(lines: CollectedLines, readout: Readout, coils: int) -> NavigatorFit | None:
        if not have_both_polarities(lines.records):
            return None
        return _clearest(_measure(volume, lines.shots, readout, coils))

    navigation = None
    if volume.calibration_heads:
        coils = volume.calibration_heads[0].active_channels
        navigation = measured(volume.calibration, calibration_readout(volume), coils)
    if navigation is None and volume.head:
        navigation = measured(volume.imaging, imaging_readout(volume), volume.head.active_channels)
    return navigation.constant if navigation else None


def central_row(volume: VolumeLines, lines: HybridLines) -> int:
    """Return the row of the earliest of the lines that are nearest to the centre along y."""
    encoding = volume.header.encodings[0]
    limit = encoding.limits[1]
    stated = centres_of(volume.header, volume.head)[1] or (limit.centre if limit else None)
    centre = stated or encoding.encoded.matrix[1] // 2
    distances = [(abs(line.y - centre), line.number) for line in lines.records]
    return distances.index(min(distances))


def _partitions(
    lines: HybridLines, shot_of_line: Ints, is_used: Sequence[bool]
) -> Partitions | None:
    """Describe the partition of each shot that `is_used`. A 2D image has none."""
    z = lines.counters[:, 0]
    if not np.ptp(z):
        return None
    rows = np.unique(shot_of_line, return_index=True)[1].compress(is_used)
    strongest = np.zeros(z.max() + 1)
    np.maximum.at(strongest, z, line_amplitudes(lines.lines))
    return Partitions(z[rows], strongest[z[rows]])


def _phase_to_add(
    draft: Draft, name: str, lines: HybridLines, readout: Readout
) -> tuple[AddedPhase, list[Diagnostic]]:
    """Return the correction of the lines of one image, and what is to be said of it."""

    def warnings(*faults: str) -> list[Diagnostic]:
        return [warning(code, f"some EPI {name} lines {_FAULTS[code]}") for code in faults]

    volume, anchor = draft.collected, draft.conventions.polarity_phase
    reverse = np.array([line.echo.reverse for line in lines.records])
    arrival = np.array([line.number for line in lines.records])
    in_time = sorted(lines.records, key=attrgetter("number"))
    numbers_in_order = list(dict.fromkeys([line.shot for line in in_time]))
    place_of = {number: place for place, number in enumerate(numbers_in_order)}
    shot_of_line = np.array([place_of[line.shot] for line in lines.records])
    echo = echo_numbers(shot_of_line, arrival, lines.counters[:, 1])
    no_phase = np.zeros((len(lines), readout.planes), np.float32)
    uncorrected = AddedPhase(lines.counters, reverse, no_phase, int((echo == 0).sum()))
    if not have_both_polarities(lines.records):
        return uncorrected, warnings("epi-one-polarity")

    measurements = _measure(volume, numbers_in_order, readout, lines.lines.coils)
    faults = [fault for _, fault in measurements if fault]
    clearest = _clearest(measurements)
    if clearest is None:
        held = phase_for(draft.conventions.held_phases, volume.key)
        if held is None or set(faults) != {"epi-no-navigators"}:
            return uncorrected, warnings(*faults)
        doubts = warnings("epi-phase-in-doubt") if held.is_in_doubt else []
        phase = correction_of(np.array(held.ghost), reverse).astype(np.float32)
        return uncorrected._replace(phase=phase), [_PHASE_FROM_LINES, *doubts]

    # A shot whose own navigators show nothing takes the clearest ones of its image.
    usable = [navigation for navigation, _ in measurements if navigation]
    row_of = {navigation: row for row, navigation in enumerate(usable)}
    row_of_shot = np.array([row_of[navigation or clearest] for navigation, _ in measurements])
    is_usable = [navigation is not None for navigation, _ in measurements]
    errors = phase_errors(
        usable,
        row_of_shot[shot_of_line],
        reverse,
        echo,
        central_row(volume, lines),
        clearest.constant if anchor is None else anchor,
        _partitions(lines, shot_of_line, is_usable),
    )
    return uncorrected._replace(phase=np.negative(errors, dtype=np.float32)), warnings(*faults)


def _corrected(
    draft: Draft, name: str, parts: Sequence[HybridLines], readout: Readout
) -> tuple[list[HybridLines], AddedPhase, list[Diagnostic]]:
    """Correct the parts of one image together. `name` says which lines they are, for warnings."""
    added, warnings = _phase_to_add(draft, name, HybridLines.joined(parts), readout)
    corrected = turned_together(parts, added.phase) if added.phase.any() else list(parts)
    return corrected, added, warnings


def correct_ghosts(draft: Draft) -> Draft:
    """Correct the imaging and the calibration lines of an EPI volume. Others pass unchanged."""
    volume, imaging, calibration = draft.collected, draft.imaging, draft.calibration
    if not volume.header.is_epi:
        return draft
    is_embedded = lie_within_trains(calibration.records, imaging.records)
    if not is_embedded and have_both_polarities(calibration.records):
        readout = calibration_readout(volume)
        (calibration,), _, warnings = _corrected(draft, "calibration", [calibration], readout)
        draft = replace(draft, calibration=calibration).with_warnings(*warnings)
    if len(imaging):
        parts = [imaging, calibration] if is_embedded else [imaging]
        parts, added, warnings = _corrected(draft, "imaging", parts, imaging_readout(volume))
        calibration = parts[1] if is_embedded else calibration
        draft = replace(draft, imaging=parts[0], calibration=calibration, added_phase=added)
        draft = draft.with_warnings(*warnings)
    return draft
