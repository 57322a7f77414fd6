"""Undo RF spoiling that the receiver did not follow.

A spoiled sequence changes the phase of its excitations, and should give each readout the same
phase. If it does not, every line has a phase of its own, and the image is smeared along y. The
sequence states both phases. Their difference is the same for all coils, so the maps stay exact.
"""

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.formats.raw.pulseq.readouts import Readouts

_STEADY = 0.9
"""The coherence of the change in that difference between neighbouring lines. It is 1 for a shift
of the field of view, which must stay, and near 0 for RF spoiling."""
_FAULT = "the phase of the sequence's excitations varies, and that of its readouts does not follow"


def phase_to_add(
    readouts: Readouts, rows: Ints, places: Ints, is_siemens: bool
) -> tuple[Reals, list[Diagnostic]]:
    """Return the (readout,) phase in radians that corrects the samples, and what to tell the user.

    Args:
        readouts: All readouts of the sequence.
        rows: The indices of the lines of one image.
        places: Their (z, y) places in k-space, (line, 2).
        is_siemens: Whether the scan is that vendor's. Only its sign is known, from a real scan.
    """
    order = np.lexsort(places.T[::-1])
    changes, moves = np.diff(readouts.phase_lag[rows[order]]), np.diff(places[order], axis=0)
    is_neighbour = (moves == [0, 1]).all(axis=1)
    if not is_neighbour.any() or abs(np.exp(1j * changes[is_neighbour]).mean()) > _STEADY:
        return np.zeros(len(readouts)), []
    if is_siemens:
        text = f"{_FAULT}; the difference is taken out of each line"
        return -readouts.phase_lag, [note("pulseq-phase-corrected", text)]
    text = f"{_FAULT}; expect ghosts, and give each ADC event the phase of its excitation"
    return np.zeros(len(readouts)), [warning("pulseq-receiver-phase", text)]
