"""The volumes of a scan that are open, and what is remembered of those that are finished."""

from collections.abc import Iterator

import ismrmrd

from exact_grappa.assembly.collection.budget import BufferBudget
from exact_grappa.assembly.collection.line_buffer import BackgroundTransforms
from exact_grappa.assembly.collection.open_volume import OpenVolume
from exact_grappa.assembly.collection.slice_matching import slice_swaps
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.mrd.header import ScanHeader

_VOLUME_OVERHEAD_BYTES = 4096
"""Charged for each volume besides its lines, so that a flood of tiny volumes meets the limit."""


class OpenVolumes:
    """Volumes by key. Iterating gives the open ones, in the order of their keys.

    Attributes:
        finished: The keys of the volumes that were handed on.
        first_heads: For each slice, the header of its first imaging line.
        begun: The number of volumes, open or finished, that have imaging lines.
    """

    def __init__(self, header: ScanHeader, budget: BufferBudget) -> None:
        self.finished: set[VolumeKey] = set()
        self.first_heads: dict[int, ismrmrd.AcquisitionHeader] = {}
        self.begun = 0
        self._header, self._budget = header, budget
        self._transforms = BackgroundTransforms(all(each.is_2d for each in header.encodings[:1]))
        self._open: dict[VolumeKey, OpenVolume] = {}
        self._counters_in_use: frozenset[str] = frozenset()

    def __iter__(self) -> Iterator[OpenVolume]:
        return iter([self._open[key] for key in sorted(self._open)])

    def get(self, key: VolumeKey) -> OpenVolume | None:
        """Return the volume with this key, if it is open."""
        return self._open.get(key)

    def open(self, key: VolumeKey, more_bytes: int = 0) -> OpenVolume:
        """Return the volume with this key, opening it if need be, and reserve more room for it."""
        if key not in self._open:
            self._open[key] = OpenVolume(key, self._header, self._transforms)
            more_bytes += _VOLUME_OVERHEAD_BYTES
        self._open[key].reserved_bytes += more_bytes
        self._budget.reserve(more_bytes)
        return self._open[key]

    def note_begun(self, key: VolumeKey, head: ismrmrd.AcquisitionHeader) -> None:
        """Note the header of a volume's first imaging line."""
        self.begun += 1
        self.first_heads.setdefault(key.slice, head)
        self._counters_in_use |= {counter for counter, value in key._asdict().items() if value}

    def close(self, volume: OpenVolume) -> None:
        """Forget a volume that is finished, but for its key."""
        del self._open[volume.key]
        self._budget.release(volume.reserved_bytes)
        self.finished.add(volume.key)

    def name(self, key: VolumeKey) -> str:
        """Name a volume for a message, by the counters that the scan uses."""
        return key.name(self._counters_in_use)

    def match_calibration_to_slices(self) -> None:
        """Move calibration lines to the slice at their position, whatever their slice counter."""
        imaging_heads, calibration_heads = dict(self.first_heads), {}
        for volume in reversed(list(self)):  # The earliest volume of a slice has the last word.
            if volume.calibration:
                calibration_heads[volume.key.slice] = volume.calibration.first
                if volume.head:  # A slice may move between repetitions.
                    imaging_heads[volume.key.slice] = volume.head
        for one, other in slice_swaps(imaging_heads, calibration_heads):
            self._swap_calibration({one: other, other: one})

    def _swap_calibration(self, new_slice: dict[int, int]) -> None:
        moved = {}
        for key, volume in self._open.items():
            if key.slice in new_slice and volume.calibration:
                moved[key._replace(slice=new_slice[key.slice])] = volume.calibration
                volume.calibration = None
        for key, block in moved.items():
            self.open(key).calibration = block

    def slices_without_image(self) -> list[int]:
        """Return the slices that have calibration lines but no imaging lines, if others have."""
        calibrated = {volume.key.slice for volume in self if volume.calibration}
        return sorted(calibrated - self.first_heads.keys()) if self.first_heads else []
