"""Find when the volumes of a stack were acquired, from the time stamps of their first lines.

ISMRMRD gives a time stamp no unit. Its tick depends on the vendor, and ge_to_ismrmrd even writes
the time of the conversion. So a tick is never guessed: it is the vendor's known one, or one that
the header's TR confirms.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.stacks import Stack
from exact_grappa.mrd.scan_details import ScanDetails

_VENDOR_TICKS_S = {"siemens": 2.5e-3, "osi2": 1e-3}
"""Siemens' tick is that of siemens_to_ismrmrd and Gadgetron, and OSI2's that of mrpro."""
_USUAL_TICKS_S = (2.5e-3, 1e-3, 1e-6)
"""What is tried against the TR, for any other vendor."""
_DAY_S = 86400
"""Siemens' stamps start again at midnight."""
_EVEN_SHARE = 0.01
"""Volumes are evenly spaced if none is further from its place than a tick and this share of the
step. That lets a clock's jitter pass, but no pause, missing volume or cardiac triggering."""


@dataclass(frozen=True, eq=False)
class Timing:
    """When the volumes of a stack began.

    Attributes:
        onsets_s: (volume,): the seconds since the first volume, or None if they are unknown.
        step_s: The seconds between volumes, or None unless they form an even series in time.
        obstacle: Why several repetitions have no step, as a clause. Otherwise it is empty.
    """

    onsets_s: Reals | None = None
    step_s: float | None = None
    obstacle: str = ""


def timing_of(stack: Stack, details: ScanDetails) -> Timing:
    """Return the timing of a stack's volumes. Their first slice stands for them."""
    if len(stack.volumes) == 1:
        return Timing()

    def without_step(onsets: Reals | None, obstacle: str) -> Timing:
        return Timing(onsets, None, obstacle if stack.is_repeated else "")

    stamps = np.array([images[0].acquisition_time_stamp for images in stack.volumes.values()], int)
    ticks = stamps - stamps[0]
    if not ticks.any():
        return without_step(None, "the lines' time stamps do not advance")
    tr_s = (details.tr_ms or 0) / 1000
    tick_s = _tick_s(details.vendor, int(ticks[-1]), tr_s * (len(ticks) - 1))
    if tick_s is None:
        return without_step(None, "the unit of this vendor's time stamps is unknown")
    onsets = ticks * tick_s
    onsets[onsets < -_DAY_S / 2] += _DAY_S
    if len({counters.contrast for counters in stack.volumes}) > 1:
        return without_step(onsets, "the fourth axis holds several contrasts")

    step = onsets[-1] / (len(onsets) - 1)
    deviation = abs(onsets - step * np.arange(len(onsets))).max()
    if step <= tick_s or deviation > tick_s + _EVEN_SHARE * step:
        return without_step(onsets, "the volumes are not evenly spaced in time")
    if abs(step - tr_s) * (len(onsets) - 1) < tick_s:  # The TR is not rounded to ticks.
        step = tr_s
    return Timing(onsets, float(step))


def _tick_s(vendor: str, ticks: int, expected_s: float) -> float | None:
    """Return the vendor's tick, or else the usual one by which `ticks` last `expected_s`."""
    for name, tick in _VENDOR_TICKS_S.items():
        if name in vendor.lower():
            return tick
    for tick in _USUAL_TICKS_S:
        if expected_s and abs(ticks * tick - expected_s) <= tick:
            return tick
    return None
