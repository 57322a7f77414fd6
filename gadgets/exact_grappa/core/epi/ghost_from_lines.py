"""Find the ghost phase of EPI from neighbouring lines, where there are no navigators.

The forward lines alone give an image F, and the reversed lines an image R. With the right ghost
phase p(x), F + exp(i p) R is the object. With any other, a displaced copy of the object is added.
That copy brings signal to where there was none, and a second pattern of coil sensitivities to where
there was one. Either raises the determinant of the coil covariance in a short *strip* of voxels
along y. So p is the smooth curve that minimizes the sum of the strips' log-determinants, which
maximizes the likelihood of Gaussian voxels.

The covariance ignores the object's own phase. Comparing each line with its neighbours does not, and
takes an echo that lies between two lines for a ghost phase.

If the polarity alternates from line to line, p + pi fits as well as p: it moves the whole image by
half the field of view along y. `settle_shifts` chooses between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Bools, Complexes, Reals, centred
from exact_grappa.core.epi.interleaves import compressed
from exact_grappa.core.epi.phase_fit import polynomial_basis, wrapped
from exact_grappa.core.kspace.filters import tukey

LEAST_LINES = 8
"""Fewer neighbouring lines give too coarse an image to tell the object from its ghost."""

_VIRTUAL_COILS = 4
"""More channels are compressed to this many. The object and its ghost need two."""
_STRIPS = 16
"""The strips along y. Each overlaps half of the next, and the first is centred on the middle of the
field of view. They are short enough to fit beside most objects, and for the coils to vary little."""
_ANGLES = 16
"""The phases that the search tries at each x. The refinement starts within half a step."""
_SLOPES_PER_PLANE = 4
"""How finely the slope is searched. It is then off by at most pi / 8 at the ends of x."""
_LEAST_RIDGE = 1e-3
"""Power below this share of the mean counts as none, even without noise: sharp edges ring."""
_EDGE_PREFERENCE = 0.8
"""In the search, the strips' weights rise by this share towards the edge of the field of view, and
fall by it towards the middle. With one coil, two halves of a large uniform object can cancel each
other and pass for empty space. True empty space is more likely at the edge."""
_LEAST_SHARE_OF_GAIN = 0.6
"""A smooth curve must gain this share of what a free phase at each x would."""
_EMPTY = 0.1
"""A place counts as empty if it has less than this share of the power of another."""
_SAME_PHASE = 0.8
"""Two slices have the same ghost phase if the mean cosine of the difference is larger."""


@dataclass(frozen=True, eq=False)
class GhostEstimate:
    """The ghost phase that the lines of one image show.

    Attributes:
        ghost: (x,): the phase of the forward lines minus that of the reversed ones, in radians.
        power: (x, strip): the power above the noise in the corrected image.
        is_ambiguous: Whether `ghost` + pi fits as well.
    """

    ghost: Reals
    power: Reals
    is_ambiguous: bool

    def shifted(self) -> "GhostEstimate":
        """Return the other solution, whose image lies half the field of view away."""
        power = np.roll(self.power, _STRIPS // 2, axis=1)
        return replace(self, ghost=self.ghost + np.pi, power=power)


class _Strips(NamedTuple):
    """The coil covariances of the strips: `own` + exp(i p) `cross` + its conjugate transpose.

    Both are (x, strip, coil, coil). `own` includes a ridge at the level of the noise.
    """

    own: Complexes
    cross: Complexes

    def covariances(self, ghost: Reals) -> Complexes:
        turned = self.cross * np.exp(1j * ghost)[:, None, None, None]
        return self.own + turned + turned.conj().swapaxes(2, 3)

    def costs(self, ghost: Reals) -> Reals:
        """Return the (x, strip) log-determinants after removing an (x,) phase."""
        return np.asarray(np.linalg.slogdet(self.covariances(ghost))[1])

    def gradient(self, ghost: Reals) -> Reals:
        """Return the derivative of the summed `costs` by the phase at each x."""
        traces = np.einsum("xsab,xsba->x", np.linalg.inv(self.covariances(ghost)), self.cross)
        return np.asarray(-2 * (traces * np.exp(1j * ghost)).imag)


def _strip_angles() -> Reals:
    """Return the (strip,) places along y: 0 in the middle, and pi at the edge."""
    return 2 * np.pi * np.arange(_STRIPS) / _STRIPS


def _strips(samples: Complexes, reverse: Bools) -> _Strips:
    """Make the images of both polarities from (x, line, coil) samples, and sum them by strips."""
    count = len(reverse)
    tapered = samples * tukey((np.arange(count) + 0.5) / count - 0.5, 0.5)[:, None]
    size = _STRIPS * int(np.ceil(2 * count / _STRIPS))
    forward, backward = (
        scipy.fft.ifft(tapered * is_used[:, None], size, axis=1) for is_used in (~reverse, reverse)
    )
    offsets = np.angle(np.exp(1j * (2 * np.pi * np.arange(size) / size - _strip_angles()[:, None])))
    windows = np.maximum(1 - abs(offsets) * _STRIPS / (2 * np.pi), 0)

    def summed(first: Complexes, second: Complexes) -> Complexes:
        products = first[..., None] * second[:, :, None].conj()
        return (windows @ products.reshape(*first.shape[:2], -1)).reshape(
            len(first), _STRIPS, *products.shape[2:]
        )

    own = summed(forward, forward) + summed(backward, backward)
    powers = np.einsum("xscc->xsc", own).real
    ridge = max(2 * np.quantile(powers[..., 0], 0.1), _LEAST_RIDGE * powers.mean())
    return _Strips(own + ridge * np.eye(own.shape[-1]), summed(backward, forward))


def _best_line(table: Reals) -> Reals:
    """Return the straight (x,) phase of least total cost in an (x, angle) table, however steep."""
    planes = len(table)
    x = centred(planes)
    slopes = 2 * np.pi * centred(_SLOPES_PER_PLANE * planes) / (_SLOPES_PER_PLANE * planes)
    steps = np.rint(np.outer(slopes, x) * _ANGLES / (2 * np.pi)).astype(int)
    totals = np.array(
        [
            table[np.arange(planes), (steps + start) % _ANGLES].sum(axis=1)
            for start in range(_ANGLES)
        ]
    )
    start, slope = np.unravel_index(totals.argmin(), totals.shape)
    return np.asarray(2 * np.pi * start / _ANGLES + slopes[slope] * x)


def _refined(strips: _Strips, line: Reals, weights: Reals) -> Reals:
    """Bend a straight phase to the nearest minimum. The (x,) `weights` show the object."""
    import scipy.optimize  # It is slow to import, and scans with navigators do not need it.

    basis = polynomial_basis(weights)
    # In orthonormal directions the search takes few steps. Those that the object leaves open go.
    _, sizes, directions = np.linalg.svd(basis * np.sqrt(weights)[:, None], full_matrices=False)
    is_determined = sizes > 1e-2 * sizes[0]
    basis = basis @ directions[is_determined].T / sizes[is_determined]

    def cost(coefficients: Reals) -> tuple[float, Reals]:
        ghost = line + basis @ coefficients
        return float(strips.costs(ghost).sum()), strips.gradient(ghost) @ basis

    best = scipy.optimize.minimize(cost, np.zeros(basis.shape[1]), jac=True, tol=1e-2)
    return np.asarray(line + basis @ best.x)


class _Fit(NamedTuple):
    """A ghost phase, what it gains over the mean cost, and what a free phase at each x would."""

    ghost: Reals
    gain: float
    possible_gain: float


def _fit(strips: _Strips) -> _Fit:
    planes = len(strips.own)
    angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
    costs = np.stack([strips.costs(np.full(planes, angle)) for angle in angles], axis=1)
    table = costs.sum(axis=2)
    possible_gains = table.mean(axis=1) - table.min(axis=1)
    line = _best_line(costs @ (1 - _EDGE_PREFERENCE * np.cos(_strip_angles())))
    ghost = _refined(strips, line, possible_gains**2 / (possible_gains.max() or 1) + 1e-12)
    gain = table.mean(axis=1).sum() - strips.costs(ghost).sum()
    return _Fit(ghost, float(gain), float(possible_gains.sum()))


def estimate_ghost(samples: Complexes, reverse: Bools) -> GhostEstimate | None:
    """Estimate the ghost phase, or return None if no smooth phase explains the lines.

    Args:
        samples: (x, line, coil): at least `LEAST_LINES` neighbouring lines about the centre of
            k-space, in the order of y, after the FFT along the readout.
        reverse: (line,): which lines are reversed. Both polarities must occur.
    """
    samples = compressed(samples.astype(complex), _VIRTUAL_COILS)
    samples /= abs(samples).max()
    strips = _strips(samples, reverse)
    fit = _fit(strips)
    if fit.gain <= _LEAST_SHARE_OF_GAIN * fit.possible_gain:
        return None
    power = np.einsum("xscc->xs", strips.covariances(fit.ghost)).real
    alternates = bool((reverse[1:] != reverse[:-1]).all())
    return GhostEstimate(fit.ghost, power - np.quantile(power, 0.1), alternates)


def _likeness(estimate: GhostEstimate, other: GhostEstimate) -> float:
    """Return the mean cosine of the difference of two phases, where both images have signal."""
    weights = np.sqrt(abs(estimate.power.sum(axis=1) * other.power.sum(axis=1)))
    return float(weights @ np.cos(estimate.ghost - other.ghost) / (weights.sum() or 1))


def _needs_shift(group: Sequence[GhostEstimate]) -> tuple[bool, bool]:
    """Say whether slices of one ghost phase are to be shifted, and whether that is in doubt.

    An object that lies in the middle and leaves the edge empty settles it. Otherwise the smaller
    phase is taken, and is in doubt unless it also brings the object nearer to the middle.
    """
    if not all(estimate.is_ambiguous for estimate in group):
        return False, False
    along_y = np.sum([estimate.power.sum(axis=0) for estimate in group], axis=0)
    middle, edge = along_y[0], along_y[_STRIPS // 2]
    darker, brighter = sorted([middle, edge])
    if darker < _EMPTY * brighter and brighter > _EMPTY * along_y.max():
        return bool(edge > middle), False
    ghost = group[0].ghost
    is_larger_phase = bool(np.cos(ghost[len(ghost) // 2]) < 0)
    is_off_centre = bool(along_y @ np.cos(_strip_angles()) < 0)
    return is_larger_phase, is_larger_phase != is_off_centre


def settle_shifts(estimates: Sequence[GhostEstimate]) -> list[tuple[Reals, bool]]:
    """Choose between p and p + pi for the slices of a scan.

    Slices whose phases agree, apart from pi, choose together. So a slice that shows only a small
    part of the object, far from the middle, stays in line with its neighbours.

    Returns:
        For each estimate, its (x,) ghost phase, and whether the choice is in doubt. The phase is
        within pi of the strongest slice's at the centre of x, so that all have the same sign.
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
        centre = len(leader.ghost) // 2
        anchor = wrapped(leader.ghost[centre] + np.pi * is_shifted)
        for index, estimate in group.items():
            ghost = estimate.ghost + np.pi * is_shifted
            ghost += anchor + wrapped(ghost[centre] - anchor) - ghost[centre]
            settled[index] = ghost, is_in_doubt
        waiting = [index for index in waiting if index not in group]
    return [settled[index] for index in range(len(estimates))]
