"""Check that a scan's signal peaks where its sequence has the centre of k-space.

Another scan's sequence may have just as many readouts, of the same length. Only the signal can show
that, as when the scan was run without phase encoding, or with its lines in another order.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.raw.pulseq.layout import Layout
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, ScanMessage

_MOST_HELD_BYTES = 2**26
"""The lines wait in memory until the header has its warning. A larger image goes unchecked."""
_CLEAR_ECHO = 10
"""The power in the central quarter of k-space over that in the rest. Noise gives 1, so along the
readout this much shows an object."""
_NO_PEAK = 1.3
"""The same ratio along y. Without phase encoding it is 1, or less if the signal decays. The
least among 45 real images was 1.7, for a thin and distorted object."""


def check_signal(
    messages: Iterator[ScanMessage], layout: Layout
) -> tuple[Iterator[ScanMessage], list[Diagnostic]]:
    """Look at the first image of some placed lines. Return all the messages, and any warning."""
    held, lines, held_bytes = [], [], 0
    names = [name for name in layout.counters if not name.startswith(("kspace", "segment"))]
    for message in messages:
        held.append(message)
        if isinstance(message, Block):
            held_bytes += message.data.nbytes
            counters = message.records()["idx"]
            is_wanted = ~message.flagged(flags.NEVER_IN_IMAGE | flags.CALIBRATION_ONLY)
            for name in names:
                is_wanted &= counters[name] == layout.counters[name][layout.first_image[0]]
            for row in np.flatnonzero(is_wanted).tolist():
                lines.append(_powers(message, row))
        if len(lines) >= len(layout.first_image) or held_bytes > _MOST_HELD_BYTES:
            break
    found = []
    if len(lines) == len(layout.first_image) and _lacks_peak(np.array(lines), layout):
        text = (
            "the signal has an echo along the readout, but no peak at the lines that the sequence "
            "puts at the centre of k-space. Unless the object is very thin along y, the scan was "
            "not acquired with this .seq file, and the image and the maps are wrong"
        )
        found.append(warning("pulseq-signal-differs", text))
    return chain(held, messages), found


def _powers(block: Block, row: int) -> tuple[float, float]:
    """Return a line's mean power in the quarter of its samples around the echo, and in the rest."""
    with np.errstate(all="ignore"):  # Samples that are not finite are refused later.
        power = np.square(abs(block.data[row]), dtype=float).sum(axis=0)
    centre = int(block.records()["center_sample"][row])
    is_central = abs(np.arange(len(power)) - centre) <= len(power) / 8
    return power[is_central].mean(), power[~is_central].mean()


def _lacks_peak(powers: Reals, layout: Layout) -> bool:
    y, (echo, rest) = layout.phase_axes[1], powers.T
    ky = layout.counters["kspace_encode_step_1"][layout.first_image]
    is_central = abs(ky - y.size // 2) <= y.size / 8
    if is_central.all() or not is_central.any() or not echo.mean() > _CLEAR_ECHO * rest.mean():
        return False
    return bool(echo[is_central].mean() < _NO_PEAK * echo[~is_central].mean())
