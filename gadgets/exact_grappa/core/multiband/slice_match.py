"""How well sums of single-band references explain collapsed lines."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Complexes, Ints, Reals, real_dot
from exact_grappa.core.kspace.acs import echo_line
from exact_grappa.core.kspace.lines import Lines

_FEWEST_LINES, _MOST_LINES = 3, 12
_PLANES = 32
_BANDS = 4
"""Along x. In each, every reference has a complex factor of its own, for contrast and phase."""
_RIDGE = 1e-9
_NOISE_MARGIN = 4


def common_lines(slices: Sequence[Lines]) -> Ints:
    """Return the y, ascending, at which all these 2D slices have a line."""
    return reduce(np.intersect1d, (np.sort(lines.positions[:, 1]) for lines in slices))


def lines_at(lines: Lines, y: Ints, planes: slice = slice(None)) -> Complexes:
    """Return the lines of a 2D slice at some y, (plane, line, coil)."""
    order = np.argsort(lines.positions[:, 1])
    return lines.slab(planes)[:, order[np.searchsorted(lines.positions[order, 1], y)]]


def _samples(slices: Sequence[Lines], y: Ints) -> Complexes:
    """Return some planes of the lines at `y`, (plane, line, slice, coil) complex128."""
    planes = slice(0, None, -(-slices[0].planes // _PLANES))
    return np.stack([lines_at(lines, y, planes) for lines in slices], 2, dtype=complex)


def _products(samples: Complexes) -> Complexes:
    """Return the inner products of the slices of such samples, (line, slice, slice)."""
    vectors = samples.transpose(1, 2, 0, 3).reshape(*samples.shape[1:3], -1)
    return vectors.conj() @ vectors.swapaxes(1, 2)


def _regress(products: Complexes) -> tuple[Complexes, Reals]:
    """Fit the last vector by the others, from (..., n, n) products: the factors, and the rest."""
    normal, right = products[..., :-1, :-1], products[..., :-1, -1]
    size = np.einsum("...ii", normal).real[..., None, None]
    ridge = np.where(size > 0, _RIDGE * size, 1) * np.eye(normal.shape[-1])
    factors = np.linalg.solve(normal + ridge, right[..., None])[..., 0]
    return factors, products[..., -1, -1].real - (right.conj() * factors).sum(axis=-1).real


def _nearest(y: Ints, echo: int, count: int) -> Ints:
    return np.sort(y[np.argsort(abs(y - echo), kind="stable")[:count]])


def line_offset(references: Sequence[Lines], collapsed: Lines, step: int) -> int:
    """Return what turns the references' y, whose counters may be their own, into the image's."""
    echo, held = int(echo_line(collapsed)[1]), common_lines(references)
    y = _nearest(collapsed.positions[:, 1], echo, _FEWEST_LINES)
    guess = echo - round(np.median([echo_line(lines)[1] for lines in references]))
    offsets = [
        offset
        for offset in dict.fromkeys([0, *range(guess - step - 1, guess + step + 2)])
        if np.isin(y - offset, held).all()
    ]
    if len(y) < _FEWEST_LINES or not offsets:
        raise ExactGrappaError(
            f"the single-band references cover fewer than {_FEWEST_LINES} of the collapsed lines; "
            "acquire more reference lines"
        )
    # Line by line, any shift is only a factor.
    needed = np.unique(y - np.array(offsets)[:, None])
    known, own = _samples(references, needed), _samples([collapsed], y)

    def unexplained(offset: int) -> float:
        products = _products(np.concatenate([known[:, needed.searchsorted(y - offset)], own], 2))
        return float(np.sum(_regress(products)[1] / np.maximum(products[:, -1, -1].real, 1e-300)))

    return min(offsets, key=unexplained)


class SliceMatch:
    """The central lines of collapsed volumes, against references at the same positions."""

    def __init__(self, references: Sequence[Lines], collapsed: Sequence[Lines], step: int) -> None:
        """`step` is the distance between acquired lines."""
        y = common_lines([*references, *collapsed])
        if len(y) < _FEWEST_LINES:
            raise ExactGrappaError("the collapsed volumes share too few lines with the references")
        y = _nearest(y, int(echo_line(collapsed[0])[1]), _MOST_LINES)
        samples = _samples([*references, *collapsed], y)
        self.slices, self._counts = len(references), (y - y[0]) / step
        # The echo's own line says nothing of the shift, and lines near the noise say little.
        power = real_dot(samples, samples)[:, :, self.slices :].mean(axis=(0, 2))
        every = _samples(collapsed[:1], common_lines(collapsed[:1]))
        floor = real_dot(every, every).mean(axis=(0, 2)).min()
        weights = power / np.maximum(power + _NOISE_MARGIN * floor, 1e-150) ** 1.5
        bands = np.array_split(samples, min(_BANDS, len(samples)))
        self._products = np.stack([_products(band) * weights[:, None, None] for band in bands], -1)
        """(line, slice, slice, band)."""
        self._power = np.einsum("niib->ib", self._products).real

    @property
    def power(self) -> Reals:
        """The weighted power of each collapsed volume, (volume,)."""
        return self._power[self.slices :].sum(axis=1)

    def _fit(self, volume: int, members: Ints, shifts: Reals) -> tuple[Complexes, Reals]:
        rows = np.pad(members, [(0, 0), (0, 1)], constant_values=self.slices + volume)
        cycles = np.multiply.outer(self._counts, np.pad(shifts, [(0, 0), (0, 1)]))
        phases = np.exp(2j * np.pi * cycles)
        between = phases.conj()[..., None] * phases[..., None, :]
        products = self._products[:, rows[..., None], rows[:, None]]
        return _regress(np.einsum("nhij,nhijb->hbij", between, products))

    def misfits(self, volume: int, members: Ints, shifts: Reals) -> Reals:
        """Return the power of a volume that each hypothesis leaves unexplained, (...).

        A hypothesis has (..., member) references, and for each the cycles per acquired line.
        """
        shape = np.broadcast_shapes(members.shape, shifts.shape)
        members = np.broadcast_to(members, shape).reshape(-1, shape[-1])
        shifts = np.broadcast_to(shifts, shape).reshape(members.shape)
        runs = slabs(len(members), 16 * _MOST_LINES * _BANDS * (shape[-1] + 1) ** 2)
        rests = [self._fit(volume, members[run], shifts[run])[1].sum(axis=1) for run in runs]
        return np.concatenate(rests).reshape(shape[:-1])

    def shares(self, volume: int, members: Ints, shifts: Reals) -> tuple[Reals, Reals]:
        """Return each member's share of the references' power, and of the fitted sum's."""
        factors, own = self._fit(volume, members[None], shifts[None])[0][0], self._power[members]
        stated, found = own.sum(axis=1), (abs(factors.T) ** 2 * own).sum(axis=1)
        return stated / (stated.sum() or 1), found / (found.sum() or 1)
