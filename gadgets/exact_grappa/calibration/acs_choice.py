"""Give each volume its ACS: its own, the last one of its slice, or a time average.

A volume waits here for as long as its slice has no ACS. One whose own ACS is thin waits too, until
the next frames show whether their time average is better.
"""

from collections import defaultdict
from collections.abc import Iterator

from exact_grappa.assembly.volume import AcsLines, LostVolume, Volume, VolumeError
from exact_grappa.calibration.blank_volumes import BlankVolumes
from exact_grappa.calibration.thin_acs import better_average, has_stopped_shifting, is_thin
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
    if volume.lines.is_blank:
        return LostVolume(volume.key, VolumeError("its imaging lines hold only zeros"))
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
    calibration. If so, only flagged lines calibrate, except in the time average that replaces a
    thin ACS.
    """

    def __init__(self, buffer_limit: int, averages_thin_acs: bool = True) -> None:
        """Begin a scan.

        Args:
            buffer_limit: The most k-space, in bytes, that may wait for an ACS.
            averages_thin_acs: Whether a time average may replace a thin ACS.
        """
        self._buffer_limit = buffer_limit
        self._averages_thin_acs = averages_thin_acs
        self._latest: dict[int, AcsLines] = {}
        """By slice, as are the next two."""
        self._previous: dict[int, AcsLines] = {}
        self._waiting: defaultdict[int, list[Volume]] = defaultdict(list)
        self._thin_slices: set[int] = set()
        """The slices whose waiting volumes have a thin ACS to fall back on."""
        self._blank = BlankVolumes()
        self._held_bytes = 0

    def add(self, item: Volume | AcsLines, scan_has_flags: bool, is_last: bool) -> Iterator[Pair]:
        """Take a volume, or calibration lines alone, and yield the volumes that now have an ACS.

        `is_last` says that the scan has ended. All other frames are then at hand too, so a time
        average waits for `close`.
        """
        if isinstance(item, AcsLines):
            assert item.key
            self._adopt(item.key.slice, item)
            yield from self._release(item.key.slice, item)
            return
        if item.acs and item.acs.kind == "separate" and item.lines.is_blank:
            self._adopt(item.key.slice, item.acs)  # It serves the volumes that go ahead.
        for volume in self._blank.in_order(item, is_last):
            yield from self._add_volume(volume, scan_has_flags, is_last)
        if self._thin_slices and self._held_bytes > self._buffer_limit:
            yield from self._use_thin_acs(scan_has_flags, is_last)
        what = "the k-space that waits for calibration, in bytes,"
        blank_bytes = sum(map(_held_bytes, self._blank.held))
        check_limit(what, self._held_bytes + blank_bytes, self._buffer_limit)

    def withdraw(self, volume: Volume) -> None:
        """Go back to the slice's previous ACS, if the latest is that of a volume that failed."""
        counter = volume.key.slice
        if counter in self._previous and self._latest[counter].key == volume.key:
            self._latest[counter] = self._previous.pop(counter)

    def close(self, scan_has_flags: bool) -> Iterator[Pair | LostVolume]:
        """Yield the volumes that still wait when the scan has ended, or why they have no ACS."""
        for counter in sorted(self._thin_slices):
            average = better_average(self._waiting[counter], must_be_whole=False)
            if average:
                self._adopt(counter, average)
                yield from self._release(counter, average)
        yield from self._use_thin_acs(scan_has_flags, is_last=True)
        for blank in self._blank.close():
            if isinstance(blank, LostVolume):
                yield blank
            else:
                yield from self._add_volume(blank, scan_has_flags, is_last=True)
        for counter, waiting in list(self._waiting.items()):
            average = time_average(waiting, scan_has_flags, must_be_whole=False)
            if average:
                yield from self._release(counter, average)
            for volume in self._waiting.pop(counter, []):
                if volume.sampling.missing.any():
                    yield _without_acs(volume, scan_has_flags)
                else:  # It needs no weights, and the combination can use all its lines.
                    yield volume, AcsLines(volume.lines, "centre")

    def _add_volume(self, volume: Volume, scan_has_flags: bool, is_last: bool) -> Iterator[Pair]:
        counter, brought = volume.key.slice, self._brought_by(volume, scan_has_flags)
        has_acs = brought is not None or counter in self._latest
        if not has_acs and volume.lines.is_blank and not volume.sampling.missing.any():
            yield volume, AcsLines(volume.lines, "centre")  # It needs no weights.
            return
        if brought and not self._gives_way(brought, volume):
            self._adopt(counter, brought)
        elif brought and counter not in self._latest:
            self._thin_slices.add(counter)
        waiting = self._waiting[counter]
        waiting.append(volume)
        self._held_bytes += _held_bytes(volume)

        if counter in self._latest:
            yield from self._release(counter, self._latest[counter])
        elif counter in self._thin_slices:
            yield from self._decide_on_thin_acs(counter, scan_has_flags, is_last)
        elif not is_last and len(waiting) <= _MOST_FRAMES:
            average = time_average(waiting, scan_has_flags, must_be_whole=True)
            if average:
                self._adopt(counter, average)
                yield from self._release(counter, average)

    def _adopt(self, counter: int, acs: AcsLines) -> None:
        """Make calibration lines the latest of a slice."""
        if counter in self._latest:
            self._previous[counter] = self._latest[counter]
        self._latest[counter] = acs
        self._thin_slices.discard(counter)

    def _gives_way(self, brought: AcsLines, volume: Volume) -> bool:
        """Say whether a volume's own ACS yields to a time average, present or still to come."""
        latest = self._latest.get(volume.key.slice)
        has_rival = latest.kind == "time average" if latest else self._averages_thin_acs
        return has_rival and is_thin(brought, volume)

    def _decide_on_thin_acs(
        self, counter: int, scan_has_flags: bool, is_last: bool
    ) -> Iterator[Pair]:
        """Calibrate a slice on its time average, or on its thin ACS, or let it wait for a frame."""
        frames = self._waiting[counter]
        if scan_has_flags and frames[-1].acs is None:  # The ACS was meant for this frame too.
            yield from self._use_thin_acs(scan_has_flags, is_last)
        elif not is_last:
            is_final = len(frames) >= _MOST_FRAMES or has_stopped_shifting(frames)
            average = better_average(frames, must_be_whole=not is_final)
            if average:
                self._adopt(counter, average)
                yield from self._release(counter, average)
            elif is_final:
                yield from self._use_thin_acs(scan_has_flags, is_last)

    def _use_thin_acs(self, scan_has_flags: bool, is_last: bool) -> Iterator[Pair]:
        """Let all slices go on with their thin ACS, in order. None will wait in that way again."""
        self._averages_thin_acs = False
        volumes = [volume for counter in self._thin_slices for volume in self._waiting.pop(counter)]
        volumes.sort(key=lambda volume: volume.key)
        self._thin_slices.clear()
        while volumes:
            self._held_bytes -= _held_bytes(volumes[0])
            yield from self._add_volume(volumes.pop(0), scan_has_flags, is_last)

    def _brought_by(self, volume: Volume, scan_has_flags: bool) -> AcsLines | None:
        if volume.lines.is_blank:
            return volume.acs if volume.acs and volume.acs.kind == "single-band" else None
        if volume.acs and not volume.acs.is_scattered:
            return volume.acs
        if scan_has_flags:
            return None
        centre = find_centre(volume.sampling.mask, volume.sampling.support)
        latest = self._latest.get(volume.key.slice)
        least = min(_AMPLE_CENTRE, len(latest.lines.positions) / 2) if latest else 1
        if centre.sum() < least:
            return None
        return AcsLines(volume.lines.within(centre), "centre", volume.key)

    def _release(self, counter: int, acs: AcsLines) -> Iterator[Pair]:
        waiting = self._waiting.pop(counter, [])
        while waiting:  # Popping lets go of each volume as soon as it has been used.
            self._held_bytes -= _held_bytes(waiting[0])
            yield waiting.pop(0), acs
