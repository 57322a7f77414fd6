"""Give each volume its ACS: its own, the last one of its slice, or a time average.

A volume waits here for as long as its slice has no ACS.
"""

from collections import defaultdict
from collections.abc import Iterator

from exact_grappa.assembly.volume import AcsLines, LostVolume, Volume, VolumeError
from exact_grappa.calibration.time_average import time_average
from exact_grappa.common.limits import check_limit
from exact_grappa.core.kspace.sampling import find_centre

Pair = tuple[Volume, AcsLines]

_MOST_FRAMES = 64
"""A lattice that still has gaps after so many frames is not averaged again until the scan ends."""
_AMPLE_CENTRE = 64
"""A random mask has small full patches by chance. One displaces the slice's ACS only if it has this
many lines, or half as many as that ACS."""


def _held_bytes(volume: Volume) -> int:
    return sum(piece.nbytes for piece in volume.lines.pieces) + 2 * volume.sampling.variance.nbytes


def _without_acs(volume: Volume, scan_has_flags: bool) -> LostVolume:
    if volume.acs:
        lack = "the lines flagged as calibration form no fully sampled region"
    elif scan_has_flags:
        lack = "only other slices have lines flagged as calibration, or its own hold only zeros"
    else:
        lack = "no line is flagged as calibration, and the centre of k-space is not fully sampled"
    text = f"the slice is undersampled, but has no calibration data: {lack}"
    return LostVolume(volume.key, VolumeError(f"{text}. Acquire calibration lines"))


class AcsChoice:
    """Pairs the volumes of one scan with their calibration lines.

    Its methods take `scan_has_flags`, which says whether any line so far was flagged as
    calibration. If so, only flagged lines calibrate.
    """

    def __init__(self, buffer_limit: int) -> None:
        """`buffer_limit` is the most k-space, in bytes, that may wait for an ACS."""
        self._buffer_limit = buffer_limit
        self._latest: dict[int, AcsLines] = {}
        """By slice, as are the next two."""
        self._previous: dict[int, AcsLines] = {}
        self._waiting: defaultdict[int, list[Volume]] = defaultdict(list)
        self._held_bytes = 0

    def add(self, item: Volume | AcsLines, scan_has_flags: bool, is_last: bool) -> Iterator[Pair]:
        """Take a volume, or calibration lines alone, and yield the volumes that now have an ACS.

        `is_last` says that the scan has ended. All other frames are then at hand too, so a time
        average waits for `close`.
        """
        assert item.key
        counter = item.key.slice
        brought = self._brought_by(item, scan_has_flags)
        if brought:
            if counter in self._latest:
                self._previous[counter] = self._latest[counter]
            self._latest[counter] = brought
        waiting = self._waiting[counter]
        if isinstance(item, Volume):
            waiting.append(item)
            self._held_bytes += _held_bytes(item)
        if counter not in self._latest and not is_last and len(waiting) <= _MOST_FRAMES:
            average = time_average(waiting, scan_has_flags, must_be_whole=True)
            if average:
                self._latest[counter] = average
        if counter in self._latest:
            yield from self._release(counter, self._latest[counter])
        what = "the k-space that waits for calibration, in bytes,"
        check_limit(what, self._held_bytes, self._buffer_limit)

    def withdraw(self, volume: Volume) -> None:
        """Go back to the slice's previous ACS, if the latest is that of a volume that failed."""
        counter = volume.key.slice
        if counter in self._previous and self._latest[counter].key == volume.key:
            self._latest[counter] = self._previous.pop(counter)

    def close(self, scan_has_flags: bool) -> Iterator[Pair | LostVolume]:
        """Yield the volumes that still wait when the scan has ended, or why they have no ACS."""
        for counter, waiting in list(self._waiting.items()):
            average = time_average(waiting, scan_has_flags, must_be_whole=False)
            if average:
                yield from self._release(counter, average)
            for volume in self._waiting.pop(counter, []):
                if volume.sampling.missing.any():
                    yield _without_acs(volume, scan_has_flags)
                else:  # It needs no weights, and the combination can use all its lines.
                    yield volume, AcsLines(volume.lines, "centre")

    def _brought_by(self, item: Volume | AcsLines, scan_has_flags: bool) -> AcsLines | None:
        if isinstance(item, AcsLines):
            return item
        if item.acs and not item.acs.is_scattered:
            return item.acs
        if scan_has_flags:
            return None
        centre = find_centre(item.sampling.mask, item.sampling.support)
        latest = self._latest.get(item.key.slice)
        least = min(_AMPLE_CENTRE, len(latest.lines.positions) / 2) if latest else 1
        if centre.sum() < least:
            return None
        return AcsLines(item.lines.within(centre), "centre", item.key)

    def _release(self, counter: int, acs: AcsLines) -> Iterator[Pair]:
        waiting = self._waiting.pop(counter, [])
        while waiting:  # Popping lets go of each volume as soon as it has been used.
            self._held_bytes -= _held_bytes(waiting[0])
            yield waiting.pop(0), acs
