"""Find the ghost phase of each slice of an EPI scan that has no navigators.

The first volume of a slice that shows the phase settles it for all later ones. They are then linear
in their samples, so their noise maps are exact, and accelerated ones need no ACS of their own.
`core/epi/ghost_from_lines.py` has the mathematics.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.held_phase import HeldPhase, phase_for
from exact_grappa.assembly.epi.interleaves import aligned_shots
from exact_grappa.assembly.epi.line_order import have_both_polarities, lie_within_trains
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.multiband.first_repetition import REFERENCE_REPETITION
from exact_grappa.assembly.steps.draft import Conventions
from exact_grappa.assembly.steps.to_hybrid_space import to_hybrid_space
from exact_grappa.common.settings import Settings
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import in_parallel
from exact_grappa.core.arrays import Bools, Complexes, Ints
from exact_grappa.core.epi.ghost import NavigatorFit
from exact_grappa.core.epi.ghost_from_lines import (
    LEAST_LINES,
    GhostEstimate,
    alternates,
    correction_of,
    estimate_ghost,
    rough_ghost,
    settle_shifts,
)
from exact_grappa.core.kspace.centre_samples import line_amplitudes, show_an_object

_REACH = 32
"""Lines further than this from the strongest add more noise than signal, and take time."""
_SAME_DIRECTION = 0.01
"""Slices whose directions differ by less use the gradients alike, and may share a phase."""


def _lacks_navigators(volume: VolumeLines) -> bool:
    """Say whether a volume has echo trains, none of which has navigators."""
    shots = volume.shots.values()
    if not volume.header.is_epi or any(shot.has_both_polarities for shot in shots):
        return False
    return have_both_polarities(volume.imaging.records + volume.calibration.records)


def _samples_and_polarity(lines: HybridLines, rows: Ints) -> tuple[Complexes, Bools]:
    """Return the (x, row, coil) samples of some lines, and which of them are reversed."""
    samples = lines.lines.subset(np.isin(np.arange(len(lines)), rows)).slab(slice(None))
    reverse = np.array([lines.records[row].echo.reverse for row in rows])
    return samples[:, rows.argsort().argsort()], reverse


def _neighbouring_rows(lines: HybridLines) -> Ints:
    """Return the rows of the unbroken run along y about the strongest line, in the order of y."""
    strongest = lines.records[int(line_amplitudes(lines.lines).argmax())]
    row_of = {
        line.y: row
        for row, line in enumerate(lines.records)
        if (line.z, line.average) == (strongest.z, strongest.average)
    }
    low = high = strongest.y
    while low - 1 in row_of and strongest.y - low < _REACH:
        low -= 1
    while high + 1 in row_of and high - strongest.y < _REACH:
        high += 1
    return np.array([row_of[y] for y in range(low, high + 1)])


def _from_neighbours(lines: HybridLines) -> GhostEstimate | None:
    rows = _neighbouring_rows(lines)
    samples, reverse = _samples_and_polarity(lines, rows)
    if len(rows) < LEAST_LINES or not np.ptp(reverse.astype(int)):
        return None
    if not alternates(reverse):
        # A phase between interleaved shots adds ghosts of its own, and is found best without these.
        is_reversed = np.array([line.echo.reverse for line in lines.records])
        correction = correction_of(rough_ghost(samples, reverse), is_reversed)
        aligned, _ = aligned_shots(lines.turned(correction), least=0)
        samples, _ = _samples_and_polarity(aligned.turned(-correction), rows)
    return estimate_ghost(samples, reverse)


def _from_repeated_line(lines: HybridLines) -> GhostEstimate | None:
    """Use successive echoes without phase encoding between them as navigators."""
    order = np.argsort([line.number for line in lines.records])
    reverse = np.array([line.echo.reverse for line in lines.records])[order]
    moves = np.diff(lines.counters[order], axis=0).any(axis=1)
    breaks = np.flatnonzero(moves | (reverse[1:] == reverse[:-1])) + 1
    runs = [order[start:stop] for start, stop in pairwise([0, *breaks, len(order)])]
    runs = [rows for rows in runs if len(rows) > 1]
    if not runs:
        return None
    amplitudes = line_amplitudes(lines.lines)
    strongest = max(runs, key=lambda rows: amplitudes[rows].sum())
    fit = NavigatorFit.of(*_samples_and_polarity(lines, strongest))
    if fit.agreement < fit.chance or fit.is_mirrored:
        return None
    return GhostEstimate(fit.ghost, (abs(fit.echoes) ** 2).sum(axis=2), is_ambiguous=False)


def _images(volume: VolumeLines) -> Iterator[HybridLines]:
    """Yield the sets of lines that may show the phase: a separate ACS first, then the image."""
    draft = to_hybrid_space(volume, Conventions())
    if lie_within_trains(draft.calibration.records, draft.imaging.records):
        yield HybridLines.joined([draft.imaging, draft.calibration])
        return
    yield draft.calibration
    # The blips of simultaneous slices displace them along y, just as a ghost is displaced.
    is_multiband = multiband_factor(volume.header, Settings()) > 1
    if not is_multiband or volume.key.repetition == REFERENCE_REPETITION:
        yield draft.imaging


def _estimate(volume: VolumeLines) -> GhostEstimate | None:
    for stored in _images(volume):
        lines = stored.subset(~stored.is_blank) if len(stored) else stored
        if not have_both_polarities(lines.records):
            continue
        estimate = _from_repeated_line(lines)
        if estimate is None and show_an_object(lines.lines):
            estimate = _from_neighbours(lines)
        if estimate:
            return estimate
    return None


def _first_estimate(volumes: Sequence[VolumeLines]) -> GhostEstimate | None:
    """Return the estimate of the first volume that gives one. A fit ahead has stored its own."""
    for volume in volumes:
        estimate = STORE.get(volume, "ghost phase", partial(_estimate, volume))
        if estimate:
            return estimate
    return None


def _are_parallel(first: VolumeLines, second: VolumeLines) -> bool:
    heads = [volume.head or volume.calibration_heads[0] for volume in (first, second)]
    directions = np.array([[*head.read_dir, *head.phase_dir] for head in heads])
    return bool(np.ptp(directions, axis=0).max() < _SAME_DIRECTION)


def with_new_phases(
    known: tuple[HeldPhase, ...], volumes: Sequence[VolumeLines]
) -> tuple[HeldPhase, ...]:
    """Add the phases of the slices and contrasts that need one, and have none yet.

    One whose lines show no phase, such as a blank slice, takes that of another contrast of its
    slice, or else that of the nearest parallel slice.

    Args:
        known: The phases that earlier volumes have settled.
        volumes: The volumes that are finished now, in order of arrival.
    """
    settled = {(held.slice, held.contrast) for held in known}
    unsettled: defaultdict[tuple[int, int], list[VolumeLines]] = defaultdict(list)
    for volume in volumes:
        counters = volume.key.slice, volume.key.contrast
        if counters not in settled and _lacks_navigators(volume):
            unsettled[counters].append(volume)
    if not unsettled:
        return known

    firsts = [series[0] for series in unsettled.values()]
    estimates = in_parallel("assembly", _first_estimate, list(unsettled.values()))
    shown = {first: found for first, found in zip(firsts, estimates, strict=True) if found}
    choices = settle_shifts(list(shown.values()))
    own = {v: HeldPhase.of(v.key, *choice) for v, choice in zip(shown, choices, strict=True)}

    borrowed = []
    for volume in (first for first in firsts if first not in own):
        key = volume.key
        parallel = (held for other, held in own.items() if _are_parallel(volume, other))
        nearest = min(parallel, key=lambda held: abs(held.slice - key.slice), default=None)
        lender = phase_for((*known, *own.values()), key) or nearest
        if lender:
            borrowed.append(replace(lender, slice=key.slice, contrast=key.contrast))
    return (*known, *own.values(), *borrowed)
