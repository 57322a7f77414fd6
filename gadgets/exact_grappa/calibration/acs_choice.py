"""Give each volume its ACS: its own, its slice's last, or a time average."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from exact_grappa.assembly.volume import AcsLines, Lost, Volume, VolumeError
from exact_grappa.common.limits import check_limit
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import central_lines, find_centre, outline

_CENTRE = 32
_MOST_FRAMES = 64
"""A lattice that has left gaps after so many frames is averaged at the close."""
_NO_ACS = "the slice is undersampled, but has no calibration data: {}. Acquire calibration lines"

Pair = tuple[Volume, AcsLines]


def _eligible(volume: Volume, flagged_scan: bool) -> Lines | None:
    """Return the lines of a volume that may go into a time average."""
    if not flagged_scan:
        return volume.lines
    return volume.acs.lines if volume.acs and volume.acs.embedded else None


def _time_average(volumes: list[Volume], flagged_scan: bool, whole: bool) -> AcsLines | None:
    """Average the centre of like volumes. With `whole`, only if they leave no gap in it."""
    frames: defaultdict[object, list[tuple[Volume, Lines]]] = defaultdict(list)
    for volume in volumes:
        if lines := _eligible(volume, flagged_scan):
            kind = volume.key.contrast, volume.key.set, volume.sampling.mask.shape
            frames[kind].append((volume, lines))
    for alike in frames.values():
        shape = alike[0][0].sampling.mask.shape
        box = central_lines(shape, _CENTRE)
        box &= np.logical_or.reduce([volume.sampling.support for volume, _ in alike])
        covered = box & np.logical_or.reduce([lines.mask(shape) for _, lines in alike])
        if len(alike) < 2 or not covered.any():
            continue
        if flagged_scan:  # The flags may mark a smaller ACS.
            box &= outline(covered)
        if (whole and not covered[box].all()) or not (centre := find_centre(covered, box)).any():
            continue
        parts = [lines.within(centre) for _, lines in alike]
        total = sum(parts[1:], parts[0])
        return AcsLines(total.averaged(np.ones(len(total.positions)))[0], "time average")
    return None


def _held_bytes(volume: Volume) -> int:
    return sum(piece.nbytes for piece in volume.lines.pieces) + 2 * volume.sampling.variance.nbytes


class AcsPairing:
    """Pairs each volume with an ACS. A volume waits while its slice has none."""

    def __init__(self, buffer_limit: int) -> None:
        self._buffer_limit = buffer_limit
        self._latest: dict[int, AcsLines] = {}
        self._displaced: dict[int, AcsLines] = {}
        self._waiting: defaultdict[int, list[Volume]] = defaultdict(list)
        self._held = 0

    def _own(self, item: Volume | AcsLines, flagged_scan: bool) -> AcsLines | None:
        acs = item if isinstance(item, AcsLines) else item.acs
        if acs and not acs.scattered:
            return acs
        if flagged_scan or isinstance(item, AcsLines):
            return None
        centre = find_centre(item.sampling.mask, item.sampling.support)
        latest = self._latest.get(item.key.slice)
        # A random mask has small full patches by chance; they must not displace a real ACS.
        if not centre.any() or (latest and centre.sum() < min(64, len(latest.lines.positions) / 2)):
            return None
        return AcsLines(item.lines.within(centre), "centre", item.key)

    def add(self, item: Volume | AcsLines, flagged_scan: bool, closing: bool) -> Iterator[Pair]:
        """Take a finished volume, and give those that now have an ACS.

        When `closing`, the other frames are at hand too, so a time average waits for them all.
        """
        assert item.key is not None
        slice_ = item.key.slice
        if own := self._own(item, flagged_scan):
            if slice_ in self._latest:
                self._displaced[slice_] = self._latest[slice_]
            self._latest[slice_] = own
        waiting = self._waiting[slice_]
        if isinstance(item, Volume):
            waiting.append(item)
            self._held += _held_bytes(item)
        early = slice_ not in self._latest and not closing and len(waiting) <= _MOST_FRAMES
        if early and (average := _time_average(waiting, flagged_scan, whole=True)):
            self._latest[slice_] = average
        if slice_ in self._latest:
            yield from self._release(slice_, self._latest[slice_])
        what = "the k-space that waits for calibration, in bytes,"
        check_limit(what, self._held, self._buffer_limit)

    def withdraw(self, volume: Volume) -> None:
        """Go back to the slice's earlier ACS, if the latest is that of a volume that failed."""
        slice_ = volume.key.slice
        if slice_ in self._displaced and self._latest[slice_].key == volume.key:
            self._latest[slice_] = self._displaced.pop(slice_)

    def _release(self, slice_: int, acs: AcsLines) -> Iterator[Pair]:
        waiting = self._waiting.pop(slice_, [])
        while waiting:
            self._held -= _held_bytes(waiting[0])
            yield waiting.pop(0), acs

    def close(self, flagged_scan: bool) -> Iterator[Pair | Lost]:
        """Give the volumes that still wait, or say why they have no ACS."""
        for slice_, waiting in list(self._waiting.items()):
            if average := _time_average(waiting, flagged_scan, whole=False):
                yield from self._release(slice_, average)
            for volume in self._waiting.pop(slice_, []):
                if volume.sampling.missing.any():
                    lack = _lack(volume, flagged_scan)
                    yield Lost(volume.key, VolumeError(_NO_ACS.format(lack)))
                else:
                    yield volume, AcsLines(volume.lines, "centre")


def _lack(volume: Volume, flagged_scan: bool) -> str:
    if volume.acs:
        return "the lines flagged as calibration form no fully sampled region"
    if flagged_scan:
        return "only other slices have lines flagged as calibration, or its own hold only zeros"
    return "no line is flagged as calibration, and the centre of k-space is not fully sampled"
