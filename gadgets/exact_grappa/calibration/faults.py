"""Warnings about single volumes: each is named, and many still make only a few lines."""

import re
from collections import defaultdict
from collections.abc import Callable

from exact_grappa.assembly.volume import VolumeKey

_TOLD_AT_ONCE = 3
_MOST_NAMES = 100


class VolumeFaults:
    """The first few volumes with each kind of fault get a line each, and the rest share one."""

    def __init__(self, name: Callable[[VolumeKey], str], warn: Callable[[str], None]) -> None:
        self._name, self._warn = name, warn
        self._kinds: defaultdict[str, dict[VolumeKey, str]] = defaultdict(dict)

    def add(self, key: VolumeKey, fault: str) -> None:
        """Take what is to be said after a volume's name."""
        alike = self._kinds[re.sub(r"[\d.,]+", "", fault)]
        alike[key] = fault
        if len(alike) <= _TOLD_AT_ONCE:
            self._warn(f"{self._name(key)} {fault}")

    def close(self) -> None:
        """Name the volumes that were not named yet."""
        for alike in self._kinds.values():
            if rest := list(alike)[_TOLD_AT_ONCE:]:
                names = "; ".join(map(self._name, rest[:_MOST_NAMES]))
                more = f"; and {len(rest) - _MOST_NAMES} more" * (len(rest) > _MOST_NAMES)
                others = f". Likewise, {len(rest)} in all: {names}{more}" * (len(rest) > 1)
                self._warn(f"{self._name(rest[0])} {alike[rest[0]]}{others}")
