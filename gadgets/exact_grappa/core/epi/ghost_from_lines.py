"""Find the ghost phase of EPI from neighbouring lines, where there are no navigators.

The forward lines alone give an image F, and the reversed lines an image R. With the right ghost
phase p(x), F + exp(i p) R is the object. With any other, a displaced copy of the object is added.
So where that copy would land on empty space, F and R must cancel, and their product gives p. The
images are summed over the coils and over short *strips* along y. The strip at the edge of the field
of view gives a first phase, which shows what other strips are empty, and those refine it.

Where the object overlaps its ghost, the product also holds the object's own phase. Those places are
left out. Comparing each line with its neighbours would include them, and take an echo that lies
between two lines for a ghost phase.

If the polarity alternates from line to line, p + pi fits as well as p: it moves the whole image by
half the field of view along y. `settle_shifts` chooses between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Bools, Complexes, Reals, centred
from exact_grappa.core.epi.phase_fit import smooth_phases, wrapped
from exact_grappa.core.kspace.filters import tukey

LEAST_LINES = 8
"""Fewer neighbouring lines give too coarse an image to tell the object from its ghost."""

_STRIPS = 32
"""The strips along y. Each overlaps half of the next, and the first is centred on the middle of the
field of view. One fits beside an object that takes up nine tenths of it."""
_EDGE = _STRIPS // 2
"""The strip that is centred on the edge of the field of view."""
_REFINEMENTS = 3
"""How often the empty strips are sought anew. More rounds did not improve simulated scans."""
_EMPTY = 0.1
"""A strip is empty if the correction leaves less than this share of the power that F and R have
there. A phase that is off by 0.45 rad leaves as much."""
_RINGING = 0.0005
"""About the share of that power which sharp edges leave in an empty strip, even without noise."""
_SELECTIVITY = 3
"""An empty strip is weighted by what is left in it, to minus this power. Noise alone would call for
1, but dim parts of the object bias the phase. With one shaded coil, 3 cut the error to a fifth."""
_LEAST_MISFIT = 0.003
"""Lines that leave less than this share of their power at the edge are never taken for mirrored."""
_DARK = 0.3
"""The edge or the middle of an image is dark if it has less than this share of the power of the
brightest place along y. A disc as wide as the field of view has 0.2. A uniform object that fills it
can be made to cancel in one half, which leaves 0.5 at both places."""
_WIDEST_GAP = 0.4
"""Such a cancellation darkens nearly half of the strips. A true gap between the edge and the middle
is narrower than this share of them."""
_LEAST_COVERAGE = 0.25
"""The share of the signal that must lie at an x with an empty strip, for the curve to be known."""
_SAME_PHASE = 0.8
"""Two slices have the same ghost phase if the mean cosine of the difference is larger."""


@dataclass(frozen=True, eq=False)
class GhostEstimate:
    """The ghost phase that the lines of one image show.

    Attributes:
        ghost: (x,): the phase of the forward lines minus that of the reversed ones, in radians.
        power: (x, strip): the power above the noise in the corrected image. An estimate that is
            not ambiguous may have any number of strips.
        is_ambiguous: Whether `ghost` + pi fits as well.
        is_doubtful: Whether the empty space is not where a centred object would leave it.
    """

    ghost: Reals
    power: Reals
    is_ambiguous: bool
    is_doubtful: bool = False

    def shifted(self) -> "GhostEstimate":
        """Return the other solution, whose image lies half the field of view away."""
        return replace(self, ghost=self.ghost + np.pi, power=np.roll(self.power, _EDGE, axis=1))


def _noise_power(samples: Complexes) -> float:
    """Return the noise power of (x, line, coil) samples, summed over the coils.

    It is that of the weakest line, without the few strong frequencies that the object adds to it.
    """
    power = abs(scipy.fft.fft(samples, axis=0, norm="ortho")) ** 2
    # The power of noise is exponentially distributed, and its median is ln(2) times its mean.
    return float(np.quantile(np.median(power, axis=0).sum(axis=1), 0.25) / np.log(2))


class _Strips(NamedTuple):
    """The images of the two polarities, averaged by strips and summed over the coils.

    Attributes:
        own: (x, strip): |F|^2 + |R|^2, less the noise.
        cross: (x, strip): F conj(R).
        noise: The power of the noise in a strip.
    """

    own: Reals
    cross: Complexes
    noise: float

    @classmethod
    def of(cls, samples: Complexes, reverse: Bools) -> "_Strips":
        count = len(reverse)
        taper = tukey((np.arange(count) + 0.5) / count - 0.5, 0.5)
        size = _STRIPS * int(np.ceil(2 * count / _STRIPS))
        forward, backward = (
            scipy.fft.ifft(samples * (taper * is_used)[:, None], size, axis=1, norm="forward")
            for is_used in (~reverse, reverse)
        )
        places = np.arange(size)[:, None] * _STRIPS / size
        distances = abs((places - np.arange(_STRIPS) + _EDGE) % _STRIPS - _EDGE)
        windows = np.maximum(1 - distances, 0) * _STRIPS / size
        noise = _noise_power(samples) * float(taper @ taper)
        own = (abs(forward) ** 2 + abs(backward) ** 2).sum(axis=2) @ windows
        return cls(own - noise, (forward * backward.conj()).sum(axis=2) @ windows, noise)

    @property
    def signal(self) -> Reals:
        """(x,): the power of the object."""
        return np.asarray(np.maximum(self.own.sum(axis=1), 0))

    def power(self, ghost: Reals) -> Reals:
        """Return the (x, strip) power above the noise, after correcting an (x,) phase."""
        return np.asarray(self.own + 2 * (self.cross * np.exp(-1j * ghost)[:, None]).real)

    def cancelling_phase(self, weights: Reals) -> Reals:
        """Return the smooth (x,) phase that leaves least power, by (x, strip) `weights`."""
        return smooth_phases(-(weights * self.cross).sum(axis=1))[0]

    def phase_that_empties(self, strip: int) -> Reals:
        """Return the smooth (x,) phase that leaves least power in one strip."""
        return self.cancelling_phase(np.arange(_STRIPS) == strip)

    def are_empty(self, ghost: Reals) -> Bools:
        """Mark the (x, strip) that this phase empties, and where another would put a ghost."""
        has_ghost = self.own > _EMPTY * self.own.max(axis=1, keepdims=True)
        return np.asarray(has_ghost & (self.power(ghost) < _EMPTY * self.own))

    def refined(self, ghost: Reals) -> Reals:
        """Fit an (x,) phase again, to all the strips that it shows to be empty."""
        floor = self.noise + _RINGING * abs(self.own).mean()
        for _ in range(_REFINEMENTS):
            weights = (floor / (floor + np.maximum(self.power(ghost), 0))) ** _SELECTIVITY
            ghost = self.cancelling_phase(self.are_empty(ghost) * weights)
        return ghost


def correction_of(ghost: Reals, reverse: Bools) -> Reals:
    """Return the (line, x) phase to add against an (x,) ghost phase. Each polarity takes half."""
    return np.outer(np.where(reverse, 0.5, -0.5), ghost)


def alternates(reverse: Bools) -> bool:
    """Say whether the polarity changes from each line to the next, as it does in a single shot."""
    return bool((reverse[1:] != reverse[:-1]).all())


def _is_credible(strips: _Strips, ghost: Reals, is_ambiguous: bool) -> bool:
    """Say whether a phase empties strips along much of x, and in a place that an object would."""
    signal = strips.signal
    if signal @ strips.are_empty(ghost).any(axis=1) <= _LEAST_COVERAGE * signal.sum():
        return False
    along_y = strips.power(ghost).sum(axis=0)
    is_dark = along_y < _DARK * along_y.max()
    if not is_ambiguous:
        return bool(is_dark[_EDGE])
    # An object that covers both the edge and the middle is too large to leave a wide gap.
    return bool(is_dark[_EDGE] or is_dark[0] or 0 < is_dark.mean() < _WIDEST_GAP)


def _are_mirrored(samples: Complexes, reverse: Bools, strips: _Strips) -> bool:
    """Say whether flipping the reversed lines along x would halve what is left at the edge."""

    def left(each: _Strips) -> float:
        return float((each.power(each.phase_that_empties(_EDGE)) + each.noise)[:, _EDGE].sum())

    planes = len(samples)
    flipped = samples[(planes // 2 - centred(planes)) % planes]
    mirrored = _Strips.of(np.where(reverse[:, None], flipped, samples), reverse)
    return 2 * left(mirrored) + _LEAST_MISFIT * strips.own.sum(axis=0).max() < left(strips)


def rough_ghost(samples: Complexes, reverse: Bools) -> Reals:
    """Return the (x,) phase that darkens the edge most, unchecked. See `estimate_ghost`."""
    return _Strips.of(samples.astype(complex), reverse).phase_that_empties(_EDGE)


def estimate_ghost(samples: Complexes, reverse: Bools) -> GhostEstimate | None:
    """Estimate the ghost phase, or return None if no smooth phase leaves empty space.

    Args:
        samples: (x, line, coil): at least `LEAST_LINES` neighbouring lines about the centre of
            k-space, in the order of y, after the FFT along the readout.
        reverse: (line,): which lines are reversed. Both polarities must occur.
    """
    samples = samples.astype(complex)
    strips, is_ambiguous = _Strips.of(samples, reverse), alternates(reverse)
    if _are_mirrored(samples, reverse, strips):
        return None
    # The ghost of a small object may miss the edge, and an object far off centre may cover it.
    along_y = strips.signal @ strips.own
    reached = np.flatnonzero(along_y >= _EMPTY * along_y.max())
    starts = sorted(reached.tolist(), key=lambda strip: abs(strip - _EDGE))
    for start in starts if is_ambiguous else starts[:1]:
        ghost = strips.refined(strips.phase_that_empties(start))
        if _is_credible(strips, ghost, is_ambiguous):
            return GhostEstimate(ghost, strips.power(ghost), is_ambiguous, start != starts[0])
    return None


def _likeness(estimate: GhostEstimate, other: GhostEstimate) -> float:
    """Return the mean cosine of the difference of two phases, where both images have signal."""
    weights = np.sqrt(abs(estimate.power.sum(axis=1) * other.power.sum(axis=1)))
    return float(weights @ np.cos(estimate.ghost - other.ghost) / (weights.sum() or 1))


def _needs_shift(group: Sequence[GhostEstimate]) -> tuple[bool, bool]:
    """Say whether slices of one ghost phase are to be shifted, and whether that is in doubt.

    An object that covers the middle and leaves the edge empty settles it. Otherwise the smaller
    phase is taken. That is in doubt, unless it also centres the object and keeps it off the edge.
    """
    if not all(estimate.is_ambiguous for estimate in group):
        return False, False
    along_y = np.sum([estimate.power.sum(axis=0) for estimate in group], axis=0)
    darker, brighter = sorted(along_y[[0, _EDGE]])
    if darker < _EMPTY / 2 * brighter and brighter > _DARK * along_y.max():
        return bool(along_y[_EDGE] > along_y[0]), False
    ghost = group[0].ghost
    is_shifted = bool(np.cos(ghost[len(ghost) // 2]) < 0)
    along_y = np.roll(along_y, _EDGE * is_shifted)
    is_centred = along_y @ np.cos(2 * np.pi * np.arange(_STRIPS) / _STRIPS) > 0
    return is_shifted, not (is_centred and along_y[_EDGE] < _DARK * along_y.max())


def settle_shifts(estimates: Sequence[GhostEstimate]) -> list[tuple[Reals, bool]]:
    """Choose between p and p + pi for the slices of a scan.

    Slices whose phases agree, apart from pi, choose together. So a slice that shows only a small
    part of the object, far from the middle, stays in line with its neighbours.

    Returns:
        For each estimate, its (x,) ghost phase, and whether it is in doubt. Phases that
        agree do not differ by 2 pi, which would give their images opposite signs.
    """
    waiting = sorted(range(len(estimates)), key=lambda index: -estimates[index].power.sum())
    settled: dict[int, tuple[Reals, bool]] = {}
    while waiting:
        leader = estimates[waiting[0]]
        group = {waiting[0]: leader}
        for index in waiting[1:]:
            estimate = estimates[index]
            likeness = _likeness(estimate, leader)
            if likeness > _SAME_PHASE:
                group[index] = estimate
            elif likeness < -_SAME_PHASE and estimate.is_ambiguous:
                group[index] = estimate.shifted()
        is_shifted, is_in_doubt = _needs_shift(list(group.values()))
        all_are_doubtful = all(estimate.is_doubtful for estimate in group.values())
        centre = len(leader.ghost) // 2
        anchor = wrapped(leader.ghost[centre] + np.pi * is_shifted)
        for index, estimate in group.items():
            wanted = anchor + wrapped(estimate.ghost[centre] + np.pi * is_shifted - anchor)
            found = estimates[index].ghost
            half_turns = round((wanted - found[centre]) / np.pi)
            settled[index] = found + np.pi * half_turns, is_in_doubt or all_are_doubtful
        waiting = [index for index in waiting if index not in group]
    return [settled[index] for index in range(len(estimates))]
