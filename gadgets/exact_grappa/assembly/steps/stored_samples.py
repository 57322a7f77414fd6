"""Drop what a file stored, but the scanner did not acquire.

Some converters write zeros for skipped lines, for partial Fourier or for an asymmetric echo, and
some write a line twice. Neither brings noise of its own, so the maps would be wrong if it counted.
"""

from dataclasses import replace

import numpy as np

from exact_grappa.assembly.collection.collected import SEPARATE_MODES
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.steps.draft import Conventions, Draft
from exact_grappa.common.diagnostics import warning
from exact_grappa.core.arrays import Bools
from exact_grappa.mrd.stored_zeros import ZeroLines

_COMPARED_PLANES = 4
"""A difference in any one raw sample shows in every x plane, so a few planes prove a copy."""
_ROUNDING = 1e-5
"""Copies that were transformed in different pieces differ by less, relative to their peak."""


def zero_conventions(draft: Draft) -> Conventions:
    """Add what a volume shows about stored zeros to its conventions. A blank one shows nothing."""
    parts = [draft.imaging]
    if draft.collected.header.encodings[0].calibration_mode not in SEPARATE_MODES:
        parts.append(draft.calibration)
    lines = HybridLines.joined(parts)
    is_blank = lines.is_blank
    if is_blank.all():
        return draft.conventions
    return replace(
        draft.conventions,
        is_zero_filled=bool(is_blank.any()),
        has_zero_ends=bool(lines.end_zeros[~is_blank].any()),
    )


def _copies(lines: HybridLines) -> Bools:
    """Mark the lines that repeat an earlier one exactly, (line,). Lines of zeros are no copies."""
    if len(set(lines.fingerprints.tolist())) == len(lines):
        return np.zeros(len(lines), bool)
    _, first_rows, labels = np.unique(lines.fingerprints, return_index=True, return_inverse=True)
    original = first_rows[labels]
    is_copy = (original != np.arange(len(lines))) & ~lines.is_blank
    if is_copy.any():
        stride = -(-lines.lines.planes // _COMPARED_PLANES)
        planes = lines.lines.slab(slice(0, None, stride))
        suspects, originals = planes[:, is_copy], planes[:, original[is_copy]]
        difference = abs(suspects - originals).max(axis=(0, 2))
        is_copy[is_copy] = difference <= _ROUNDING * abs(suspects).max(axis=(0, 2))
    return is_copy


def _without_zero_ends(lines: HybridLines) -> HybridLines:
    """Shorten each line's echo by the zeros at its ends. The samples stay as they are."""
    records = list(lines.records)
    for row in np.flatnonzero(lines.end_zeros.any(axis=1) & ~lines.is_blank).tolist():
        echo = records[row].echo
        before, after = lines.end_zeros[row].tolist()
        centre = -echo.first  # No echo stops short of the centre of k-space.
        start = max(0, min(before, centre))
        stop = min(echo.samples, max(echo.samples - after, centre + 1))
        shorter = Echo(echo.first + start, stop - start, echo.reverse)
        records[row] = records[row]._replace(echo=shorter)
    return replace(lines, records=tuple(records))


def drop_stored_samples(draft: Draft) -> Draft:
    """Keep only what was acquired. Zeros calibrate nothing, whatever the scan's conventions."""
    conventions, stated = draft.conventions, draft.collected.header.zero_lines
    if stated is not None:  # The scan was made from an array, so nothing needs to be inferred.
        is_zero_filled = stated is ZeroLines.SKIPPED
        conventions = replace(conventions, is_zero_filled=is_zero_filled, has_zero_ends=True)
    if stated is ZeroLines.ACQUIRED and draft.imaging.is_blank.any():
        text = (
            f"the file's mask marks {draft.imaging.is_blank.sum()} lines of a volume that are all "
            "zeros; they count as acquired, so its maps are wrong if they were skipped"
        )
        draft = draft.with_warnings(warning("mask-marks-zeros", text))
    imaging_zeros = draft.imaging.is_blank & bool(conventions.is_zero_filled)
    calibration_zeros = draft.calibration.is_blank
    imaging_copies, calibration_copies = _copies(draft.imaging), _copies(draft.calibration)
    imaging = draft.imaging.subset(~(imaging_zeros | imaging_copies))
    calibration = draft.calibration.subset(~(calibration_zeros | calibration_copies))
    draft = replace(
        draft,
        imaging=_without_zero_ends(imaging) if conventions.has_zero_ends else imaging,
        calibration=_without_zero_ends(calibration),
        zero_lines=draft.imaging.counters[imaging_zeros],
        dropped_zeros=int(imaging_zeros.sum() + calibration_zeros.sum()),
        dropped_copies=int(imaging_copies.sum() + calibration_copies.sum()),
    )
    if conventions.has_zero_ends and draft.collected.readout.ramps:
        text = "ramp-sampled lines end in zeros, whose noise the maps count all the same"
        return draft.with_warnings(warning("ramp-lines-end-in-zeros", text))
    return draft
