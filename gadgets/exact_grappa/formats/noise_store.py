"""Noise measurements, kept for the later scans that name them.

A scanner often sends the noise prescan as a measurement of its own. Each later scan then names that
measurement's ID in the `measurementDependency` of its header. A host that outlives a scan, such as
`serve`, has one `NoiseStore`. Calibration puts every prescan there, and looks there for the noise
that a scan names.
"""

import threading
from collections import OrderedDict
from pathlib import Path
from typing import NamedTuple

from exact_grappa.formats.noise_folder import FileVersion, NoiseFolder
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan

# The room for long and for short measurements. Together they bound the folder to 256 files and
# 1 GiB, of which the short ones get an eighth. docs/how-to/online.md states these figures.
_LONG_ENTRIES = 224
_LONG_BYTES = 896 * 2**20
_SHORT_ENTRIES = 32
_SHORT_BYTES = 128 * 2**20

_FOLDER_BYTES_PER_MEMORY_BYTE = 4
"""Memory holds a quarter of the bytes that the folder may. The rest can be read again."""

_FEW_LINES = 64
"""A scan that names another noise measurement has a short one of its own below this many lines."""

_LONGEST_ID = 1024
"""In characters. Real IDs are far shorter; this bounds what a client can make a server keep."""


class NoiseStore:
    """The most recently used prescans, by measurement ID. Threads may share it.

    Most scans bring a noise line or two of their own. Such short measurements have their own room,
    so that a day of scans cannot push out the long measurement that they all name.

    Attributes:
        outlives_scan: Whether a later scan can find what is kept here.
    """

    def __init__(self, folder: Path | None = None, ends_with_scan: bool = False) -> None:
        """Keep prescans in memory, and also in `folder`, where other processes find them.

        `ends_with_scan` says that the process serves only one scan, as when Gadgetron starts it.
        """
        self.outlives_scan = folder is not None or not ends_with_scan
        self._long = _Room(folder, "noise", _LONG_ENTRIES, _LONG_BYTES)
        self._short = _Room(folder, "short", _SHORT_ENTRIES, _SHORT_BYTES)

    def remember(self, prescan: Prescan) -> None:
        """Keep a prescan that has an ID, and forget the least recently used if space is short."""
        if 0 < len(prescan.measurement_id) <= _LONGEST_ID:
            room = self._short if _is_short(prescan) else self._long
            room.put(prescan)

    def named(self, measurement_id: str) -> Prescan | None:
        """Return the prescan with this ID, if one is kept. A long one goes before a short one."""
        prescan = self._long.get(measurement_id)
        if prescan is None:
            prescan = self._short.get(measurement_id)
        return prescan

    def find(self, header: ScanHeader) -> Prescan | None:
        """Return the first kept prescan that a scan's `measurementDependency` names, or None."""
        # An ID has parts that are joined by "_". Some converters give only the last part of a
        # dependency's ID, and its other parts are then those of the scan's own ID.
        leading_parts, _, _ = header.measurement_id.rpartition("_")
        for noise_id in header.noise_ids:
            for candidate in (noise_id, f"{leading_parts}_{noise_id}"):
                prescan = self.named(candidate)
                if prescan is not None:
                    return prescan
        return None


def _is_short(prescan: Prescan) -> bool:
    """Say whether a prescan looks like a scan's own few noise lines, which no other scan needs."""
    line_count = len(prescan.acquisitions)
    if prescan.header.noise_ids:
        return line_count < _FEW_LINES
    return line_count <= 1


class _Entry(NamedTuple):
    """What memory holds under one measurement ID."""

    prescan: Prescan | None
    """None if the file is damaged. The entry then keeps that file from being read again."""
    version: FileVersion | None
    """The version of the measurement's file when it was last seen, or None without a file."""


class _Room:
    """The latest measurements of one kind: in memory, and in files if there is a folder."""

    def __init__(self, folder: Path | None, kind: str, most_entries: int, most_bytes: int) -> None:
        self._files = NoiseFolder(folder, kind, most_entries, most_bytes) if folder else None
        self._most_entries = most_entries
        self._most_bytes_in_memory = most_bytes // _FOLDER_BYTES_PER_MEMORY_BYTE
        self._lock = threading.Lock()
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        """By measurement ID, the least recently used first."""

    def put(self, prescan: Prescan) -> None:
        with self._lock:
            if self._files:
                self._files.write(prescan)
            self._hold(prescan.measurement_id, prescan)

    def get(self, measurement_id: str) -> Prescan | None:
        with self._lock:
            prescan, seen_version = self._entries.get(measurement_id, _Entry(None, None))
            version = self._touch(measurement_id)
            if self._files and version is not None and version != seen_version:
                # The file is not in memory, or another process has replaced it.
                stored = self._files.read(measurement_id)
                if stored is not None:
                    prescan = stored
            elif prescan is None:
                return None
            self._hold(measurement_id, prescan)
            return prescan

    def _touch(self, measurement_id: str) -> FileVersion | None:
        return self._files.touch(measurement_id) if self._files else None

    def _hold(self, measurement_id: str, prescan: Prescan | None) -> None:
        """Make a measurement the most recently used, and drop others until the rest fit."""
        self._entries[measurement_id] = _Entry(prescan, self._touch(measurement_id))
        self._entries.move_to_end(measurement_id)
        while self._is_overfull():
            self._entries.popitem(last=False)

    def _is_overfull(self) -> bool:
        """Say whether an entry must go. A single measurement may stay, however large."""
        count = len(self._entries)
        nbytes = sum(entry.prescan.nbytes for entry in self._entries.values() if entry.prescan)
        return count > self._most_entries or (count > 1 and nbytes > self._most_bytes_in_memory)
