"""Find the ACS that a volume brings along, and whether it is embedded or a scan of its own.

Embedded calibration lines go into the image too. A separate ACS must not, since it may have another
contrast, or counters of its own. Headers often leave out or misstate which it is, so the lines are
examined as well.
"""

import numpy as np

from exact_grappa.assembly.collection.collected import SEPARATE_MODES
from exact_grappa.assembly.epi.line_order import lie_within_trains
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.volume import AcsLines
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.core.kspace.lines import Lines, among, line_codes

_BESIDE_LATTICE = 8
"""Embedded lines lie within the range of the imaging lines, or at most so many lines outside."""
_COPIES = 1e-10
"""Lines whose `_mismatch` is smaller are copies, apart from rounding."""
_UNRELATED = 0.25
"""Lines whose `_mismatch` is larger do not show the same part of k-space. Unrelated ones give 1."""


def _shared_samples(lines: Lines, others: Lines) -> Complexes:
    """Return the (x, line, coil) samples at the positions that `others` have too, sorted."""
    shared = lines.subset(among(lines.positions, others.positions)).averaged()
    return shared.slab(slice(None))[:, line_codes(shared.positions).argsort()].astype(complex)


def _mismatch(first: Lines, second: Lines) -> float:
    """Return the power of the difference where both have a line, over the power of both."""
    a, b = _shared_samples(first, second), _shared_samples(second, first)
    return float(np.vdot(a - b, a - b).real / ((np.vdot(a, a) + np.vdot(b, b)).real or 1))


def has_separate_acs(draft: Draft) -> bool:
    """Say whether the calibration-only lines are a scan of their own, whatever the header says."""
    volume, imaging, calibration = draft.collected, draft.imaging, draft.calibration
    if not len(calibration):
        return False
    mode = volume.header.encodings[0].calibration_mode
    if mode in SEPARATE_MODES or volume.head is None:
        return True
    if volume.head.encoding_space_ref != volume.calibration_heads[0].encoding_space_ref:
        return True
    if volume.header.is_epi and not lie_within_trains(calibration.records, imaging.records):
        return True
    low = imaging.counters.min(axis=0) - _BESIDE_LATTICE
    high = imaging.counters.max(axis=0) + _BESIDE_LATTICE
    if ((calibration.counters < low) | (calibration.counters > high)).any(axis=1).all():
        return True
    is_stated_embedded = mode in ("embedded", "interleaved")
    if among(calibration.counters, imaging.counters).any():
        # With counters of their own, they resemble nothing at their apparent positions.
        limit = _UNRELATED if is_stated_embedded else _COPIES
        return _mismatch(calibration.lines, imaging.lines) > limit
    imaging_echoes = {line.echo for line in imaging.records}
    shares_an_echo = any(line.echo in imaging_echoes for line in calibration.records)
    return not is_stated_embedded and not shares_an_echo


def _imaging_lines_in_acs(draft: Draft, is_separate: bool) -> Bools:
    """Mark the imaging lines that belong to the ACS too, (line,)."""
    is_flagged = np.array([line.is_flagged for line in draft.imaging.records], bool)
    if not len(draft.calibration):
        return is_flagged
    counters, calibration = draft.imaging.counters, draft.calibration.counters
    low, high = calibration.min(axis=0), calibration.max(axis=0)
    lies_between = ((counters >= low) & (counters <= high)).all(axis=1)
    is_repeated = among(counters, calibration)
    if is_separate and (is_repeated.any() or not lies_between.any()):
        return np.zeros_like(is_flagged)
    # Where only the lines between those of the lattice are flagged, the lattice joins them.
    return (is_flagged if is_flagged.any() else lies_between) & ~is_repeated


def own_acs(draft: Draft) -> AcsLines | None:
    """Return the calibration lines of a volume, at the scanner's counters, if it has any."""
    is_separate = has_separate_acs(draft)
    in_acs = _imaging_lines_in_acs(draft, is_separate)
    if not (len(draft.calibration) or in_acs.any()):
        return None
    lines = (draft.imaging.lines.subset(in_acs) + draft.calibration.lines).averaged()
    volume = draft.collected
    if is_separate:
        return AcsLines(lines, "separate", volume.key, volume.calibration_heads)
    return AcsLines(lines, "embedded", volume.key)
