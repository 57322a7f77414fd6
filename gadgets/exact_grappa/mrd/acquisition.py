"""What the header of one acquisition says about its samples."""

import math
from typing import TypeAlias

import ismrmrd

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_COILS, MAX_SAMPLES, check_limit
from exact_grappa.core.arrays import Complexes
from exact_grappa.mrd import flags

AnyHead: TypeAlias = ismrmrd.AcquisitionHeader | ismrmrd.Acquisition
"""An acquisition has all the fields of its header, so either will do here."""


def check_line_size(head: AnyHead) -> None:
    """Refuse a line that is too large. Readers call this before they take its samples."""
    check_limit("the number of channels", head.active_channels, MAX_COILS)
    # Philips' noise is one very long line.
    if head.number_of_samples > MAX_SAMPLES and not head.flags & flags.NOISE:
        check_limit("the number of samples in a line", head.number_of_samples, MAX_SAMPLES)


def kept_range(head: AnyHead) -> slice:
    """Return the samples that are not discarded, in time order."""
    start, stop = head.discard_pre, head.number_of_samples - head.discard_post
    if start >= stop:
        raise ExactGrappaError(
            f"a line has {head.number_of_samples} samples, and discards "
            f"{head.discard_pre} + {head.discard_post} of them"
        )
    return slice(start, stop)


def kept_samples(acquisition: ismrmrd.Acquisition) -> Complexes:
    """Return a view of the samples that are not discarded, (coil, sample)."""
    return acquisition.data[:, kept_range(acquisition)]


def is_oriented(head: AnyHead) -> bool:
    """Say whether a line states its directions. Without any, no Fourier sign is wrong."""
    return any((*head.read_dir, *head.phase_dir, *head.slice_dir))


def dwell_of(head: AnyHead) -> float:
    """Return the time between samples in microseconds, or 0 if it is unknown."""
    dwell = float(head.sample_time_us)
    if not (math.isfinite(dwell) and dwell >= 0):
        raise ExactGrappaError(f"a line's sample_time_us is {dwell:g}; it must be 0 or positive")
    return dwell
