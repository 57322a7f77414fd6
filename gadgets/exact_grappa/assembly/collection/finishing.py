"""Decide which volumes are finished when a later repetition begins.

Scanners set the flags that mark a last line unreliably, so those are never used. A volume of an
earlier repetition is finished if it is complete. If it is not, the repetitions may be interleaved
in time, and it stays open.
"""

from collections import defaultdict
from collections.abc import Iterable

from exact_grappa.assembly.collection.open_volume import OpenVolume

_MOST_OVERTAKEN = 16
"""A slice with more incomplete volumes than this is taken to be interleaved throughout. It waits
for the end of the scan, and its volumes are not examined again at every repetition."""
_CLEARLY_SHORT = 0.95
"""A volume with less than this share of a later one's lines has lost some, and may be overtaken.
One with more is probably like the later one, and the header misleads about both."""


def _may_overtake(later: OpenVolume, earlier: OpenVolume) -> bool:
    """Say whether a complete volume need not wait for an earlier one that lacks lines."""
    if earlier.has_flagged_lines and not later.has_flagged_lines:
        return False
    return len(earlier.imaging_records) < _CLEARLY_SHORT * len(later.imaging_records)


def finished_volumes(candidates: Iterable[OpenVolume]) -> list[OpenVolume]:
    """Return the candidates that are finished. Both are in the order of their keys.

    That order holds within a slice, because a volume reuses the last calibration of its slice.
    """
    ready = []
    waiting: defaultdict[int, list[OpenVolume]] = defaultdict(list)
    for volume in candidates:
        ahead = waiting[volume.key.slice]
        if len(ahead) > _MOST_OVERTAKEN:
            continue
        is_free = all(_may_overtake(volume, earlier) for earlier in ahead)
        if is_free and (volume.head is None or volume.is_complete()):
            ready.append(volume)
        else:
            ahead.append(volume)
    # Calibration lines without an image are finished only ahead of a volume that needs them.
    last_image = {volume.key.slice: volume.key for volume in ready if volume.head}
    return [
        volume
        for volume in ready
        if volume.key.slice in last_image and volume.key <= last_image[volume.key.slice]
    ]
