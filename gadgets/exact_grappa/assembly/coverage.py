"""Find the volumes that lack lines, as when a scan was stopped early or lost a shot.

GRAPPA fills any mask, so such a volume would pass unnoticed. It is judged by its own pattern, and
by the masks of the other volumes of its scan.
"""

from dataclasses import dataclass, field

import numpy as np

from exact_grappa.assembly.volume import Volume, VolumeError, VolumeKey
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.pattern_recognition import pattern_name
from exact_grappa.core.kspace.sampling import Sampling, find_centre

_MOST_MASKS = 16
"""The distinct masks that are kept for comparison. A random scan has a new one in every volume."""
_LEAST_HOLE = 4
"""A gap of no more lines than this at the centre may be the step of a lattice."""
_NO_CENTRE = "it lacks the centre of k-space"


def _lacks_centre(mask: Bools) -> bool:
    """Say whether the centre lies in a hole that is over twice as wide as any other gap."""
    for rows in (mask, mask.T):
        middle_row, centre = np.array(rows.shape) // 2
        acquired = np.flatnonzero(rows[max(0, middle_row - 1) : middle_row + 2].any(axis=0))
        if len(acquired) < 2:  # A coarse lattice may pass by the three middle rows.
            acquired = np.flatnonzero(rows.any(axis=0))
        if centre in acquired:
            continue
        gaps, hole = np.diff(acquired), np.searchsorted(acquired, centre) - 1
        if 0 <= hole < len(gaps):
            width, other_gaps = gaps[hole], np.delete(gaps, hole)
        else:  # All the lines lie on one side of the centre.
            width, other_gaps = 2 * abs(acquired - centre).min(), gaps
        if width > max(_LEAST_HOLE, 2 * other_gaps.max(initial=0)):
            return True
    return False


@dataclass(eq=False)
class _Pattern:
    """A mask, and the volumes that have it.

    Attributes:
        sampling: The mask and the support.
        acs: The (z, y) lines of an embedded ACS, which only some volumes of a scan may have.
        fault: How the mask is incomplete, or "" if it is not known to be.
        keys: The volumes that have the mask.
    """

    sampling: Sampling
    acs: Bools
    fault: str = ""
    keys: list[VolumeKey] = field(default_factory=list)

    def falls_short_of(self, other: "_Pattern", is_accelerated: bool) -> bool:
        """Say whether this is the other pattern with lines missing, and none in its own right."""
        mask, theirs = self.sampling.mask, other.sampling
        if mask.shape != theirs.mask.shape or mask.sum() >= theirs.mask.sum():
            return False
        if is_accelerated and not theirs.missing.any():
            return False  # An accelerated scan may begin with a fully sampled volume.
        lacking = theirs.mask & ~mask & ~other.acs
        if not (lacking.any() or self.acs.any()):
            return False  # It lacks only the ACS, which need not be repeated.
        their_name = pattern_name(theirs, other.acs)
        is_subset = not (mask & ~theirs.mask).any()
        if not is_subset and their_name == "irregular":
            return False
        # Shifted lattices share only their central lines, which may be too few to pass for an ACS.
        acs = self.acs if is_subset else self.acs | (mask & theirs.mask)
        own_name = pattern_name(Sampling.plain(mask, theirs.support | mask), acs)
        if own_name == "irregular" and their_name != "irregular":
            return True
        lacks_outer_lines = (lacking & ~find_centre(theirs.mask, theirs.support)).any()
        return is_subset and own_name == their_name and bool(lacks_outer_lines)


class Coverage:
    """Compares the masks of the volumes of one scan."""

    def __init__(self, is_accelerated: bool) -> None:
        """`is_accelerated` says whether the header states an acceleration."""
        self._is_accelerated = is_accelerated
        self._patterns: list[_Pattern] = []

    def _shortfall(self, pattern: _Pattern, others: list[_Pattern]) -> str:
        """Say how a pattern falls short of any of the sound ones among `others`, or return ""."""
        for other in others:
            if not other.fault and pattern.falls_short_of(other, self._is_accelerated):
                own, theirs = pattern.sampling.mask.sum(), other.sampling.mask.sum()
                return f"it has {own} lines, where other volumes have {theirs}"
        return ""

    def _remember(self, pattern: _Pattern) -> list[tuple[VolumeKey, str]]:
        """Keep a new pattern, and return the earlier volumes that it shows to be incomplete."""
        if len(self._patterns) == _MOST_MASKS:
            return []
        incomplete = []
        for earlier in self._patterns:
            if not earlier.fault:
                earlier.fault = self._shortfall(earlier, [pattern])
                incomplete += [(key, earlier.fault) for key in earlier.keys if earlier.fault]
        self._patterns.append(pattern)
        return incomplete

    def check(self, volume: Volume) -> list[tuple[VolumeKey, str]]:
        """Return the volumes that prove incomplete, and how: this one, or earlier ones.

        Raises:
            VolumeError: The volume lacks the centre of k-space, or all partitions but one, while
                another volume has them.
        """
        mask, known = volume.sampling.mask, self._patterns
        if volume.lines.is_blank and not known:
            return []  # Its zeros may stand for skipped lines, so it is no measure for the others.
        if any(mask.size < pattern.sampling.mask.size for pattern in known):
            raise VolumeError("its lines lie in one partition")
        same = [pattern for pattern in known if np.array_equal(pattern.sampling.mask, mask)]
        if same:
            pattern, incomplete = same[0], []
        else:
            pattern = _Pattern(volume.sampling, volume.embedded_acs_mask)
            pattern.fault = _NO_CENTRE if _lacks_centre(mask) else self._shortfall(pattern, known)
            incomplete = self._remember(pattern)
        if pattern.fault == _NO_CENTRE and any(other.fault != _NO_CENTRE for other in known):
            raise VolumeError(_NO_CENTRE)
        pattern.keys.append(volume.key)
        if pattern.fault:
            incomplete.append((volume.key, pattern.fault))
        return incomplete
