"""Notice a multiband scan whose factor nobody has stated.

Such a scan has lines of all its slices at first, which are the single-band references, and then of
only a fraction of them. So has a scan that was stopped early. The coils tell the two apart: each
slice has its own covariance between the channels, and collapsed lines have that of a whole group.
"""

from collections import defaultdict
from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.assembly.multiband.stack import heights_of, possible_groupings
from exact_grappa.assembly.volume import AcsLines, Outcome, Volume, VolumeKey
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.settings import MAX_MULTIBAND
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.kspace.lines import Lines

_WATCHED_REPETITIONS = 4
"""Collapsed lines follow their references at once, so later repetitions are not looked at."""
_PLANES, _LINES = 12, 12
"""How many x planes, and how many of the strongest lines, give a covariance. More cost time."""
_ONCE, _REPEATEDLY = 0.85, 1.2
"""Lines count as collapsed if their distance from a group's covariance is less than this many times
that from their own slice's. A single repetition with few slices may have been stopped early, so it
must favour the group. Several such repetitions need only not clearly favour the slice. In
simulations the ratio was at most 0.67 for collapsed lines, and at least 1.03 for single slices."""


def _channel_covariance(lines: Lines) -> Complexes:
    """Return the (coil, coil) covariance of the signal in a 2D slice's strongest lines."""
    samples = lines.slab(slice(0, None, max(1, lines.planes // _PLANES))).astype(complex)
    norms = np.linalg.norm(samples, axis=(0, 2))
    strongest = np.argsort(norms)[-_LINES:]
    # The slices of a group add coherently on any one line. Equal weights let the blips undo that.
    weighted = samples[:, strongest] / np.maximum(norms[strongest], 1e-150)[:, None]
    vectors = weighted.reshape(-1, lines.coils)
    return np.sum(norms**2) * vectors.T @ vectors.conj()


def _distance(first: Complexes, second: Complexes) -> float:
    """Return the distance between two covariances, their scales aside."""
    one, other = (matrix / max(matrix.trace().real, 1e-150) for matrix in (first, second))
    return float(np.linalg.norm(one - other))


@dataclass
class _Slice:
    """The covariances of a slice's first lines, and of the first volume after those."""

    head: ismrmrd.AcquisitionHeader
    first: Complexes
    second: Complexes | None = None


class UnstatedMultiband:
    """Watches the first repetitions of a 2D scan that is taken to be single-band."""

    def __init__(self) -> None:
        self._slices: dict[int, _Slice] = {}
        self._repetitions: set[int] = set()
        self._imaged: defaultdict[VolumeKey, set[int]] = defaultdict(set)
        """The slices that have imaging lines, by the other counters of their volumes."""
        self._has_warned = False

    def watch(self, outcome: Outcome) -> None:
        """Take note of the next outcome of the scan."""
        acs = outcome.acs if isinstance(outcome, Volume) else outcome
        key = outcome.key
        assert key
        if isinstance(acs, AcsLines) and acs.heads and key.slice not in self._slices:
            self._slices[key.slice] = _Slice(acs.heads[0], _channel_covariance(acs.lines))
        if isinstance(outcome, AcsLines):
            return

        if len(self._repetitions) < _WATCHED_REPETITIONS:
            self._repetitions.add(key.repetition)
        if key.repetition not in self._repetitions:
            return
        self._imaged[key._replace(slice=0)].add(key.slice)
        if isinstance(outcome, Volume):
            known = self._slices.get(key.slice)
            if known is None:
                self._slices[key.slice] = _Slice(outcome.head, _channel_covariance(outcome.lines))
            elif known.second is None:
                known.second = _channel_covariance(outcome.lines)

    def warnings(self) -> list[Diagnostic]:
        """Return a warning, once, as soon as the outcomes so far show a multiband scan."""
        if self._has_warned:
            return []
        repetitions: defaultdict[frozenset[int], set[int]] = defaultdict(set)
        for key, counters in self._imaged.items():
            repetitions[frozenset(counters)].add(key.repetition)
        for imaged, in_repetitions in repetitions.items():
            factor, remainder = divmod(len(self._slices), len(imaged))
            if remainder or not 2 <= factor <= MAX_MULTIBAND:
                continue
            from_group, from_own = self._distances(imaged, factor)
            if from_group < (_ONCE if len(in_repetitions) == 1 else _REPEATEDLY) * from_own:
                self._has_warned = True
                text = (
                    f"the scan begins with lines of {len(self._slices)} slices, but goes on with "
                    f"{len(imaged)}, whose coil signals fit groups of {factor} slices. That is the "
                    "form of a simultaneous multi-slice (multiband) scan, and each of those images "
                    f"then shows {factor} slices at once; set multiband={factor} to separate them, "
                    "or multiband=off if the scan is not multiband"
                )
                return [warning("multiband-unstated", text)]
        return []

    def _distances(self, imaged: frozenset[int], factor: int) -> tuple[float, float]:
        """Return the summed distances of later lines from the best group, and from their slice."""
        slices = dict(sorted(self._slices.items()))
        firsts = np.array([each.first for each in slices.values()])
        partitions = possible_groupings(heights_of([each.head for each in slices.values()]), factor)
        group_sums = [firsts[group].sum(axis=0) for group in np.concatenate(partitions)]
        from_group = from_own = 0.0
        for counter, each in slices.items():
            if counter in imaged and each.second is not None:
                from_group += min(_distance(each.second, total) for total in group_sums)
                from_own += _distance(each.second, each.first)
        return from_group, from_own
