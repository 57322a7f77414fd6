"""Keep apart the averages of a volume that differ in phase, since their sum would lose signal.

`core/kspace/average_phase.py` has the test. Averages that pass it are summed when their lines are
placed in the matrix.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.line import Line
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.steps.own_acs import has_separate_acs
from exact_grappa.common.diagnostics import warning
from exact_grappa.core.arrays import Ints
from exact_grappa.core.epi.interleaves import interleave_phases, lattice_step
from exact_grappa.core.kspace.average_phase import HARMLESS_PHASE, differ_in_phase
from exact_grappa.core.kspace.lines import Lines

AVERAGES_KEPT_APART = warning(
    "averages-differ-in-phase",
    f"some averages differ in phase by more than {HARMLESS_PHASE} rad and beyond their noise, so "
    "their sum would lose signal; each is a volume of its own, with the counter average. Combine "
    "their magnitudes",
)


def _averages_of(records: Sequence[Line]) -> Ints:
    return np.array([line.average for line in records], int)


def has_averages(records: Sequence[Line]) -> bool:
    """Say whether lines belong to more than one average."""
    return len({line.average for line in records}) > 1


def _alternate_in_phase(lines: Lines, averages: Ints) -> bool:
    """Say whether averages on alternating lines differ, by the test for interleaved EPI shots."""
    y = lines.positions[:, 1]
    step = lattice_step(y)
    turns = lattice_step(y[averages == averages.min()]) // step
    found = interleave_phases(lines.averaged(), step, turns) if turns > 1 else None
    return found is not None and found.spread > HARMLESS_PHASE


def averages_differ(corrected: Draft) -> bool:
    """Say whether the averages of a draft still differ in phase after all corrections."""
    imaging = corrected.imaging
    if not has_averages(imaging.records):
        return False
    averages = _averages_of(imaging.records)
    return differ_in_phase(imaging.lines, averages) or _alternate_in_phase(imaging.lines, averages)


def _repeat_whole(records: Sequence[Line]) -> bool:
    """Say whether all the averages of some lines have the same positions."""
    positions: defaultdict[int, set[tuple[int, int]]] = defaultdict(set)
    for line in records:
        positions[line.average].add((line.z, line.y))
    return len(set(map(frozenset, positions.values()))) == 1


def _owners_of_calibration(draft: Draft, averages: Ints) -> Ints:
    """Return the average that each calibration-only line goes with, (line,).

    Embedded lines have the phase of their own average, and stay with it. So does a separate ACS
    that every average repeats. Any other goes with the first average, and the later ones reuse it.
    """
    records = draft.calibration.records
    own = _averages_of(records)
    is_repeated = np.array_equal(np.unique(own), averages) and _repeat_whole(records)
    if has_separate_acs(draft) and not is_repeated:
        return np.full_like(own, averages[0])
    return np.where(np.isin(own, averages), own, averages[0])


def each_average(draft: Draft) -> Iterator[Draft]:
    """Yield a draft for each average of one that is not yet corrected, with its key set."""
    of_imaging = _averages_of(draft.imaging.records)
    averages = np.unique(of_imaging)
    of_calibration = _owners_of_calibration(draft, averages)
    for average in averages.tolist():
        key = draft.collected.key._replace(average=average)
        yield replace(
            draft,
            collected=replace(draft.collected, key=key),
            imaging=draft.imaging.subset(of_imaging == average),
            calibration=draft.calibration.subset(of_calibration == average),
        )
