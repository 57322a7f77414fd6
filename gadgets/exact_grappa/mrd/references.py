"""Give each volume its calibration lines: its own, its slice's last, or a time average."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.arrays import centred
from ..core.errors import ExactGrappaError
from ..core.limits import check_limit
from ..core.lines import Lines
from ..core.sampling import find_centre
from .volume import Reference, Volume

_CENTRE = 32


@dataclass(frozen=True, eq=False)
class Source:
    """Calibration lines, and where they came from."""

    lines: Lines
    kind: str
    """embedded, separate, centre (found without flags) or time average."""


Pair = tuple[Volume, Source]


def _time_average(volumes: list[Volume], whole: bool) -> Source | None:
    """Average the centre of like volumes. With `whole`, only if they cover all of it."""
    first = volumes[0]
    alike = [
        volume
        for volume in volumes
        if (volume.key.contrast, volume.key.set) == (first.key.contrast, first.key.set)
        and volume.sampling.mask.shape == first.sampling.mask.shape
    ]
    z, y = (abs(centred(size) + 0.5) < _CENTRE / 2 for size in first.sampling.mask.shape)
    box = np.outer(z, y) & np.logical_or.reduce([volume.sampling.support for volume in alike])
    covered = box & np.logical_or.reduce([volume.sampling.mask for volume in alike])
    if len(alike) < 2 or not covered.any() or (whole and not covered[box].all()):
        return None
    if not (centre := find_centre(covered, box)).any():
        return None
    parts = [volume.lines.subset(centre[tuple(volume.lines.positions.T)]) for volume in alike]
    lines = sum(parts[1:], parts[0])
    return Source(lines.averaged(np.ones(len(lines.positions)))[0], "time average")


class References:
    """Pairs volumes with calibration lines. A volume waits while its slice has none."""

    def __init__(self, buffer_limit: int) -> None:
        self._buffer_limit = buffer_limit
        self._latest: dict[int, Source] = {}
        self._waiting: defaultdict[int, list[Volume]] = defaultdict(list)

    def _own(self, item: Volume | Reference, flagged_scan: bool) -> Source | None:
        reference = item if isinstance(item, Reference) else item.reference
        if reference:
            return Source(reference.lines, "embedded" if reference.embedded else "separate")
        if flagged_scan or isinstance(item, Reference):
            return None
        centre = find_centre(item.sampling.mask, item.sampling.support)
        latest = self._latest.get(item.key.slice)
        # A random mask has small full patches by chance; they must not displace a real region.
        if not centre.any() or (latest and centre.sum() < min(64, len(latest.lines.positions) / 2)):
            return None
        return Source(item.lines.subset(centre[tuple(item.lines.positions.T)]), "centre")

    def add(self, item: Volume | Reference, flagged_scan: bool) -> Iterator[Pair]:
        """Take a finished volume, and give those that now have calibration lines."""
        slice_ = item.key.slice
        if own := self._own(item, flagged_scan):
            self._latest[slice_] = own
        if isinstance(item, Volume):
            self._waiting[slice_].append(item)
        if slice_ not in self._latest and not flagged_scan:
            if average := _time_average(self._waiting[slice_], whole=True):
                self._latest[slice_] = average
        if slice_ in self._latest:
            yield from self._release(slice_, self._latest[slice_])
        held = (volume.lines for volumes in self._waiting.values() for volume in volumes)
        size = sum(piece.nbytes for lines in held for piece in lines.pieces)
        check_limit("the k-space that waits for calibration, in bytes,", size, self._buffer_limit)

    def _release(self, slice_: int, source: Source) -> Iterator[Pair]:
        waiting = self._waiting.pop(slice_, [])
        while waiting:
            yield waiting.pop(0), source

    def close(self, flagged_scan: bool) -> Iterator[Pair]:
        """Give the volumes that still wait, or refuse them."""
        for slice_, waiting in list(self._waiting.items()):
            if not flagged_scan and waiting and (average := _time_average(waiting, whole=False)):
                yield from self._release(slice_, average)
            for volume in self._waiting.pop(slice_, []):
                if volume.sampling.missing.any():
                    raise ExactGrappaError(
                        f"the scan is undersampled ({volume.key}), but has no calibration data "
                        "for that slice: no line is flagged as calibration, and the centre of "
                        "k-space is not fully sampled. Acquire calibration lines"
                    )
                yield volume, Source(volume.lines, "centre")
