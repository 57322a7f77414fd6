"""Measure how well a sum of single-band references explains the collapsed lines of multiband.

A collapsed line is the sum of the same line of several slices, each with its CAIPI phase. So a
*hypothesis*, which is a choice of slices and of a shift for each, can be tested by least squares:

    collapsed(n) = sum_j a_j exp(2 pi i shift_j n) reference_j(n) + residual(n)

n counts the acquired lines. The complex factors a_j are fitted, because a reference may differ from
its slice in contrast and phase. The power of the residual is the hypothesis's *misfit*. The inner
products of all slices are computed once, so that thousands of hypotheses can be tried cheaply.

`group_search.py` chooses the groups and the shift by these misfits, or by those of `coil_match.py`,
which has the same interface `Match`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Complexes, Ints, Reals, real_dot
from exact_grappa.core.kspace.acs import echo_line
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips

_FEWEST_LINES, _MOST_LINES = 3, 12
"""How many lines around the echo are compared. A shift shows only between lines, so there must be
a few. Lines further out have little signal, and cost time."""
_MOST_PLANES = 32
"""How many evenly spaced positions along x are compared. It bounds time and memory."""
_BANDS = 4
"""x is cut into this many bands, and each reference gets a factor of its own in each. More bands
follow differences in contrast and phase better, but also let a wrong hypothesis fit better."""
_RIDGE = 1e-9
"""Relative to the trace. It only keeps the fit solvable if two references are alike, or zero."""
_NOISE_MARGIN = 4
"""A line's weight in the fit falls off once its power is below about this many times the noise."""


def common_lines(slices: Sequence[Lines]) -> Ints:
    """Return the y at which every one of several 2D slices has a line, in ascending order."""
    return reduce(np.intersect1d, (np.sort(lines.positions[:, 1]) for lines in slices))


def lines_at(lines: Lines, y: Ints, planes: slice = slice(None)) -> Complexes:
    """Return a copy of a 2D slice's samples at the given y, (x, line, coil).

    Args:
        lines: The slice, which must have a line at each `y`.
        y: (line,): the lines to take, in the order in which they are wanted.
        planes: The range of x to take.
    """
    order = np.argsort(lines.positions[:, 1])
    rows = order[np.searchsorted(lines.positions[order, 1], y)]
    return lines.slab(planes)[:, rows]


def _compared_samples(slices: Sequence[Lines], y: Ints) -> Complexes:
    """Return the lines at `y` in evenly spaced planes, (x, line, slice, coil) complex128."""
    planes = slice(0, None, math.ceil(slices[0].planes / _MOST_PLANES))
    return np.stack([lines_at(lines, y, planes) for lines in slices], axis=2, dtype=complex)


def _inner_products(samples: Complexes) -> Complexes:
    """Return the (line, slice, slice) inner products of (x, line, slice, coil) samples."""
    _, lines, slices, _ = samples.shape
    vectors = samples.transpose(1, 2, 0, 3).reshape(lines, slices, -1)
    return vectors.conj() @ vectors.swapaxes(1, 2)


def _factors(normal: Complexes, right_sides: Complexes) -> Complexes:
    """Solve (..., n, n) normal equations for (..., n, k) right sides."""
    trace = np.einsum("...ii", normal).real[..., None, None]
    ridge = np.where(trace > 0, _RIDGE * trace, 1) * np.eye(normal.shape[-1])
    return np.linalg.solve(normal + ridge, right_sides)


def _fit_last(products: Complexes) -> tuple[Complexes, Reals]:
    """Fit the last of n vectors by the others, given their (..., n, n) inner products.

    Returns:
        The (..., n - 1) factors, and the (...) power of the residual.
    """
    right_side = products[..., :-1, -1]
    factors = _factors(products[..., :-1, :-1], right_side[..., None])[..., 0]
    explained = (right_side.conj() * factors).sum(axis=-1).real
    return factors, products[..., -1, -1].real - explained


def _nearest(y: Ints, echo: int, count: int) -> Ints:
    """Return the `count` values of y that lie nearest to `echo`, in ascending order."""
    return np.sort(y[np.argsort(abs(y - echo), kind="stable")[:count]])


def line_offset(references: Sequence[Lines], collapsed: Lines, step: int) -> int:
    """Find where the references lie in the image's k-space, since their counters may be their own.

    The echoes give a first guess. Offsets near the guess, and the offset 0, are then tried on the
    central collapsed lines. Each line is fitted on its own by all the references, so this needs
    neither the groups nor the shift: on one line, a CAIPI phase is only a factor.

    Args:
        references: The single-band lines of every slice.
        collapsed: The lines of one collapsed volume, best a strong one.
        step: The distance along y between the collapsed lines.

    Returns:
        The number to add to a reference's y.
    """
    echo = int(echo_line(collapsed)[1])
    y = _nearest(collapsed.positions[:, 1], echo, _FEWEST_LINES)
    guess = echo - round(np.median([echo_line(lines)[1] for lines in references]))
    candidates = dict.fromkeys([0, *range(guess - step - 1, guess + step + 2)])
    reference_y = common_lines(references)
    offsets = [offset for offset in candidates if np.isin(y - offset, reference_y).all()]
    if len(y) < _FEWEST_LINES or not offsets:
        raise ExactGrappaError(
            f"the single-band references cover fewer than {_FEWEST_LINES} of the collapsed lines; "
            "acquire more reference lines"
        )
    needed_y = np.unique(y - np.array(offsets)[:, None])
    reference_samples = _compared_samples(references, needed_y)
    collapsed_samples = _compared_samples([collapsed], y)

    def unexplained_share(offset: int) -> float:
        moved = reference_samples[:, needed_y.searchsorted(y - offset)]
        products = _inner_products(np.concatenate([moved, collapsed_samples], axis=2))
        _, residual = _fit_last(products)
        power = np.maximum(products[:, -1, -1].real, 1e-300)
        return float(np.sum(residual / power))

    return min(offsets, key=unexplained_share)


def _power_by_plane_and_line(collapsed: Lines) -> Reals:
    """Return the mean power of a sample, (x, line), in evenly spaced planes."""
    every_line = _compared_samples([collapsed], common_lines([collapsed]))
    return np.mean(abs(every_line) ** 2, axis=(2, 3))


def noise_variance(collapsed: Lines) -> float:
    """Estimate a sample's noise variance from the weaker half of the lines, in the emptiest x."""
    power = _power_by_plane_and_line(collapsed)
    by_line = power.mean(axis=0)
    return float(power[:, by_line <= np.median(by_line)].mean(axis=1).min())


def _line_weights(power: Reals, collapsed: Lines) -> Reals:
    """Weight lines of a (line,) power, so that neither the strongest nor the noisiest decide.

    The echo's own line says nothing of the shift, and lines near the noise say little. The noise is
    taken to be the power of the weakest line of the `collapsed` volume.
    """
    noise = _power_by_plane_and_line(collapsed).mean(axis=0).min() * collapsed.coils
    return power / np.maximum(power + _NOISE_MARGIN * noise, 1e-150) ** 1.5


def _shares_of(power: Reals) -> Reals:
    total = power.sum()
    return power if total == 0 else power / total


class Match(ABC):
    """Tests hypotheses about collapsed volumes against the single-band references.

    Volumes and references are named by their index in the sequences that it was made from.

    Attributes:
        slices: The number of references.
        power: (volume,): the power of each collapsed volume, in the units of the misfits.
        noise: The part of that power that is noise.
        clearly_better: A hypothesis is contradicted by another that leaves less than this share of
            its misfit.
        negligible: The share of a volume's power below which differences in misfit decide nothing.
        origin_gain: A common phase (`blip_origin.py`) is removed if that leaves less than this
            share of the misfit.
    """

    slices: int
    power: Reals
    noise: float
    clearly_better: float
    negligible: float
    origin_gain: float

    @abstractmethod
    def __init__(
        self, references: Sequence[Lines], collapsed: Sequence[Lines], lattice: Blips
    ) -> None:
        """Prepare the comparison.

        Args:
            references: The single-band lines of every slice, at their y in the image's k-space.
            collapsed: The lines of each collapsed volume.
            lattice: Numbers the collapsed lines. Its phases are not used.
        """

    @abstractmethod
    def residuals(self, volume: int, members: Ints, shifts: Reals, period: int) -> Complexes:
        """Split a collapsed volume by n mod `period`, and find what each part leaves unexplained.

        Args:
            volume: The index of the collapsed volume.
            members: (hypothesis, member): the references of each hypothesis.
            shifts: (hypothesis, member): the phase of each member, in cycles per acquired line.
            period: The number of parts.

        Returns:
            (hypothesis, part, part): the inner products Q of the parts' residuals. If the parts
            are multiplied by factors c, the misfit is c^H Q c.
        """

    def free_share(self, factor: int) -> float:
        """Return the share of unrelated signal or noise that `factor` references cannot absorb."""
        return 1

    def misfits(self, volume: int, members: Ints, shifts: Reals) -> Reals:
        """Return the power of a collapsed volume that each hypothesis leaves unexplained.

        Args:
            volume: The index of the collapsed volume.
            members: (..., member): the references of each hypothesis.
            shifts: (..., member): as for `residuals`. It is broadcast against `members`.

        Returns:
            (...): one misfit for each hypothesis.
        """
        shape = np.broadcast_shapes(members.shape, shifts.shape)
        factor = shape[-1]
        members = np.broadcast_to(members, shape).reshape(-1, factor)
        shifts = np.broadcast_to(shifts, shape).reshape(-1, factor)
        bytes_each = np.dtype(complex).itemsize * _MOST_LINES * _BANDS * (factor + 1) ** 2
        residuals = [
            self.residuals(volume, members[batch], shifts[batch], period=1)
            for batch in slabs(len(members), bytes_each)
        ]
        return np.concatenate(residuals).real.reshape(shape[:-1])


class SliceMatch(Match):
    """Compares the central lines of collapsed volumes with sums of references."""

    clearly_better = 0.8
    """Closer to 1, noise and motion would refuse good scans."""
    negligible = 1e-3
    """Without it, rounding would choose among hypotheses that all fit noise-free data."""
    origin_gain = 0.8
    """In simulations, a difference in contrast let a false phase take up to 8 % off the misfit."""

    def __init__(
        self, references: Sequence[Lines], collapsed: Sequence[Lines], lattice: Blips
    ) -> None:
        """Compute the inner products that every hypothesis needs."""
        y = common_lines([*references, *collapsed])
        if len(y) < _FEWEST_LINES:
            raise ExactGrappaError("the collapsed volumes share too few lines with the references")
        y = _nearest(y, int(echo_line(collapsed[0])[1]), _MOST_LINES)
        self.slices = len(references)
        self._line_numbers = lattice.line_numbers(y)

        samples = _compared_samples([*references, *collapsed], y)
        collapsed_power = real_dot(samples, samples)[:, :, self.slices :].mean(axis=(0, 2))
        weights = _line_weights(collapsed_power, collapsed[0])[:, None, None]
        samples_per_line = len(samples) * collapsed[0].coils
        self.noise = noise_variance(collapsed[0]) * samples_per_line * float(weights.sum())
        bands = np.array_split(samples, min(_BANDS, len(samples)))
        self._products = np.stack([_inner_products(band) * weights for band in bands], axis=-1)
        """(line, slice, slice, band). The references come first, and then the collapsed volumes."""
        self._band_power = np.einsum("niib->ib", self._products).real
        """(slice, band), in the same order."""
        self.power = self._band_power[self.slices :].sum(axis=1)

    def _normal_equations(
        self, volume: int, members: Ints, shifts: Reals
    ) -> tuple[Complexes, Complexes]:
        """Set up the fit of (hypothesis, member) references to a volume.

        Returns:
            The (hypothesis, band, member, member) matrices, and what each line adds to the right
            sides, (hypothesis, band, member, line).
        """
        # A term is a reference with a shift. Hypotheses mostly differ in a single term, so each
        # distinct pair of terms is summed over the lines only once.
        distinct_shifts, shift_indices = np.unique(shifts, return_inverse=True)
        phases = np.exp(2j * np.pi * np.outer(self._line_numbers, distinct_shifts))
        shift_indices = shift_indices.reshape(shifts.shape)
        terms = shift_indices * self.slices + members
        shape = (len(distinct_shifts), self.slices) * 2
        codes = terms[..., None] * (len(distinct_shifts) * self.slices) + terms[:, None]
        pairs, pair_indices = np.unique(codes, return_inverse=True)
        left_shift, left, right_shift, right = np.unravel_index(pairs, shape)
        pair_phases = phases[:, left_shift].conj() * phases[:, right_shift]
        by_pair = np.einsum("np,npb->pb", pair_phases, self._products[:, left, right])
        with_volume = self._products[:, members, self.slices + volume]
        return (
            by_pair[pair_indices.reshape(codes.shape)].transpose(0, 3, 1, 2),
            np.einsum("nhi,nhib->hbin", phases[:, shift_indices].conj(), with_volume),
        )

    def residuals(self, volume: int, members: Ints, shifts: Reals, period: int) -> Complexes:
        """See `Match.residuals`."""
        normal, by_line = self._normal_equations(volume, members, shifts)
        part_of_line = np.eye(period)[self._line_numbers % period]
        right_sides = by_line @ part_of_line
        explained = right_sides.conj().swapaxes(-1, -2) @ _factors(normal, right_sides)
        line_power = self._products[:, self.slices + volume, self.slices + volume].sum(axis=1)
        return np.diag(line_power @ part_of_line) - explained.sum(axis=1)

    def shares(self, volume: int, members: Ints, shifts: Reals) -> tuple[Reals, Reals]:
        """Say how much each member of one hypothesis should add to a volume, and how much it does.

        The arguments are those of `misfits`, for a single hypothesis.

        Returns:
            Each member's share of the power of the members' references, and its share once the
            references are scaled by their fitted factors. Both are (member,).
        """
        normal, by_line = self._normal_equations(volume, members[None], shifts[None])
        factors = _factors(normal, by_line).sum(axis=-1)
        reference_power = self._band_power[members]
        fitted_power = abs(factors[0].T) ** 2 * reference_power
        return _shares_of(reference_power.sum(axis=1)), _shares_of(fitted_power.sum(axis=1))
