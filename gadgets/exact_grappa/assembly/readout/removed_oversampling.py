"""Recognise lines whose readout oversampling was removed, under a header that still lists it.

Gadgetron's RemoveROOversamplingGadget does that. It divides a line's number of samples, its
center_sample and its discards by the ratio of the header's two fields of view, rounding each down,
and cannot change the header. An asymmetric echo stays asymmetric: it is short, or it has a discard
where AsymmetricEchoAdjustROGadget padded it.
"""

import ismrmrd

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd.acquisition import dwell_of
from exact_grappa.mrd.header import Encoding

SAME_FOV = 1.01
"""Fields of view that differ by a smaller factor differ only by rounding."""

_SHORTEST_READOUT = 8
"""In a shorter readout, lines of a reduced length are too likely to be chance."""
_ROUNDING = 2
"""Rounding moves the centre of a line by up to one sample, and so its `_width` by two."""


def _width(before_centre: int, samples: int) -> int:
    """Return the length of the full readout whose longer half these samples have."""
    return 2 * max(before_centre, samples - before_centre)


def is_reduced_to(length: int, encoded: int, head: ismrmrd.AcquisitionHeader, echo: Echo) -> bool:
    """Say whether a line belongs to a readout of `length` samples, and not to one of `encoded`.

    Args:
        length: The number of samples that a full readout would have without its oversampling.
        encoded: The number that the header states.
        head: The header of the line.
        echo: Its samples that are not discarded.
    """
    total = head.number_of_samples
    with_discards = _width(head.center_sample or total // 2, total)
    if encoded < _SHORTEST_READOUT or 2 * with_discards >= length + encoded:
        return False
    widths = with_discards, _width(-echo.first, echo.samples)
    # A header may count only the acquired samples of an asymmetric echo; then `total` tells.
    return total == length or any(abs(width - length) <= _ROUNDING for width in widths)


def _stated_oversampling(encoding: Encoding) -> float:
    fov, recon_fov = encoding.encoded.fov[2], encoding.recon.fov[2]
    if fov and recon_fov:
        return fov / recon_fov
    return encoding.encoded.matrix[2] / encoding.recon.matrix[2]


def length_after_removal(
    encoding: Encoding, head: ismrmrd.AcquisitionHeader, echo: Echo
) -> int | None:
    """Return the length of a full readout if a line has lost its oversampling, or else None."""
    encoded, stated = encoding.encoded.matrix[2], _stated_oversampling(encoding)
    # Other programs halve the lines, even if the image has less than half their field of view.
    for factor in (stated, min(stated, 2)):
        length = round(encoded / factor)
        if factor > SAME_FOV and length and is_reduced_to(length, encoded, head, echo):
            return length
    return None


def is_flat_top_after_removal(encoding: Encoding, head: ismrmrd.AcquisitionHeader) -> bool:
    """Say whether an EPI line has lost its oversampling, and was sampled only on the flat top.

    Args:
        encoding: An encoding that states the timing of the readout gradient.
        head: The header of the line.

    Raises:
        ExactGrappaError: The line has lost its oversampling, and was sampled on the ramps too.
    """
    timing, factor = dict(encoding.timing), _stated_oversampling(encoding)
    total = head.number_of_samples
    acquired = round(timing.get("numSamples", 0)) or encoding.encoded.matrix[2]
    if factor <= SAME_FOV or acquired == total or abs(acquired / factor - total) >= 1:
        return False
    if acquired * (timing.get("dwellTime", 0) or dwell_of(head)) <= timing["flatTopTime"] + 1:
        return True  # The 1 us allows for a header that gives whole microseconds.
    raise ExactGrappaError(
        f"the header's EPI timing is for {acquired} samples, but the lines have {total}, as if "
        "their oversampling was removed. Ramp-sampled lines cannot be regridded after that: take "
        "RemoveROOversamplingGadget out of the chain, or use the lines as they were acquired. If "
        "they are regridded already, remove flatTopTime from the header's trajectoryDescription"
    )
