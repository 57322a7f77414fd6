"""Match a separate ACS to its image by position, since their slice counters may differ."""

import math
from collections.abc import Iterator, Mapping

import ismrmrd

_SAME_PLACE_MM = 0.5
"""Positions that are closer differ by rounding, and not by a slice."""

HeadsBySlice = Mapping[int, ismrmrd.AcquisitionHeader]


def distance_apart(first: ismrmrd.AcquisitionHeader, second: ismrmrd.AcquisitionHeader) -> float:
    """Return the distance between the slices of two lines in mm, or 0 if it is negligible."""
    distance = math.dist(first.position, second.position)
    return distance if distance > _SAME_PLACE_MM else 0


def slice_swaps(imaging: HeadsBySlice, calibration: HeadsBySlice) -> Iterator[tuple[int, int]]:
    """Yield, in order, the slice counters to exchange so that each ACS meets its image.

    Args:
        imaging: For each slice counter, the header of an imaging line.
        calibration: For each slice counter, the header of a calibration line.
    """
    acs_heads = dict(calibration)

    def is_matched(counter: int) -> bool:
        has_both = counter in acs_heads and counter in imaging
        return has_both and not distance_apart(acs_heads[counter], imaging[counter])

    for counter, head in imaging.items():
        if is_matched(counter):
            continue
        at_its_position = [
            other
            for other, acs_head in acs_heads.items()
            if not is_matched(other) and not distance_apart(acs_head, head)
        ]
        if len(at_its_position) == 1:
            (other,) = at_its_position
            yield counter, other
            displaced = acs_heads.get(counter)
            acs_heads[counter] = acs_heads.pop(other)
            if displaced:
                acs_heads[other] = displaced
