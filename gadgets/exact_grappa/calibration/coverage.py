"""Which volumes lack lines, judged by their own pattern and by the scan's other volumes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from exact_grappa.assembly.volume import Volume, VolumeError, VolumeKey
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.lattice import pattern_name
from exact_grappa.core.kspace.sampling import Sampling, find_centre

_MOST_MASKS = 16
_LEAST_HOLE = 4
_NO_CENTRE = "it lacks the centre of k-space"


def _lacks_centre(mask: Bools) -> bool:
    """Say whether the centre lies in a hole at least twice as wide as any other gap."""
    for along in (mask, mask.T):
        row, centre = np.array(along.shape) // 2
        present = np.flatnonzero(along[max(0, row - 1) : row + 2].any(axis=0))
        if len(present) < 2:  # A coarse lattice may pass by those rows.
            present = np.flatnonzero(along.any(axis=0))
        if centre in present:
            continue
        gaps, hole = np.diff(present), np.searchsorted(present, centre) - 1
        inside = 0 <= hole < len(gaps)
        width = gaps[hole] if inside else 2 * abs(present - centre).min()
        others = np.delete(gaps, hole) if inside else gaps
        if width > max(_LEAST_HOLE, 2 * others.max(initial=0)):
            return True
    return False


@dataclass(eq=False)
class _Pattern:
    """A mask, and the volumes that have it."""

    sampling: Sampling
    flagged: Bools
    fault: str = ""
    keys: list[VolumeKey] = field(default_factory=list)

    @cached_property
    def name(self) -> str:
        return pattern_name(self.sampling, self.flagged)

    def falls_short_of(self, other: "_Pattern", accelerated: bool) -> bool:
        """Say whether this is the other with lines missing, and no pattern in its own right."""
        mask, theirs = self.sampling.mask, other.sampling
        if mask.shape != theirs.mask.shape or mask.sum() >= theirs.mask.sum():
            return False
        lacking, full = theirs.mask & ~mask & ~other.flagged, not theirs.missing.any()
        if (full and accelerated) or not (lacking.any() or self.flagged.any()):
            return False
        subset = not (mask & ~theirs.mask).any()
        if not subset and other.name == "irregular":
            return False
        name = pattern_name(Sampling.plain(mask, theirs.support | mask), self.flagged)
        if name == "irregular" and other.name != name:
            return True
        outer = lacking & ~find_centre(theirs.mask, theirs.support)
        return subset and name == other.name and bool(outer.any())


class Coverage:
    """Compares the masks of a scan's volumes."""

    def __init__(self, accelerated: bool) -> None:
        """`accelerated` says that the header states an acceleration."""
        self._accelerated = accelerated
        self._patterns: list[_Pattern] = []

    def _shortfall(self, pattern: _Pattern, others: list[_Pattern]) -> str:
        for other in others:
            if not other.fault and pattern.falls_short_of(other, self._accelerated):
                own, theirs = pattern.sampling.mask.sum(), other.sampling.mask.sum()
                return f"it has {own} lines, where other volumes have {theirs}"
        return ""

    def check(self, volume: Volume) -> list[tuple[VolumeKey, str]]:
        """Return the volumes that prove incomplete, and how: this one, or earlier ones.

        One without the centre of k-space is refused, if another shows that the centre is there.
        """
        mask, known, found = volume.sampling.mask, self._patterns, []
        if any(mask.size < each.sampling.mask.size for each in known):
            raise VolumeError("its lines lie in one partition")
        pattern = next((each for each in known if np.array_equal(each.sampling.mask, mask)), None)
        if pattern is None:
            pattern = _Pattern(volume.sampling, volume.flagged)
            pattern.fault = _NO_CENTRE if _lacks_centre(mask) else self._shortfall(pattern, known)
            if len(known) < _MOST_MASKS:
                for earlier in known:
                    if not earlier.fault and (fault := self._shortfall(earlier, [pattern])):
                        earlier.fault = fault
                        found += [(key, fault) for key in earlier.keys]
                known.append(pattern)
        if pattern.fault == _NO_CENTRE and any(each.fault != _NO_CENTRE for each in known):
            raise VolumeError(_NO_CENTRE)
        pattern.keys.append(volume.key)
        return [*found, (volume.key, pattern.fault)] if pattern.fault else found
