"""The coil images' noise covariance, as a trigonometric polynomial of low order.

    S(r) = sum_lag A(lag) exp(2 pi i lag.r)
    A(lag) = (1 / N) sum_c v_c sum_{d - d' = lag} F_c(d) G F_c(d')^H

F_c(d) takes the acquired line c, whose noise is v_c G, to the line c + d, and includes that line's
weight. See docs/method/method.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from exact_grappa.common.limits import MAX_ARRAY_BYTES, check_limit
from exact_grappa.common.threads import for_each, in_parallel, slabs
from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    as_real,
    by_real_wave,
    centred,
    distinct_rows,
    groups,
    mix,
    phasors,
    real_waves,
)
from exact_grappa.core.coils.prewhitening import square_root
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.propagation.shared_sources import SharedSources

_MOST_OFFSETS = 1024


@dataclass(frozen=True, eq=False)
class Lags:
    """The coefficients A(lag), divided by `level` to suit single precision."""

    x: Ints
    y: Ints
    z: Ints
    """The lags along each axis, ascending and symmetric about 0."""
    matrices: Complexes
    """(x lag, y lag, z lag, coil, coil)."""
    level: float

    @property
    def mean(self) -> Complexes:
        """A(0), which is the mean of S over the field of view, (coil, coil)."""
        return self.matrices[len(self.x) // 2, len(self.y) // 2, len(self.z) // 2]

    @cached_property
    def _by_wave(self) -> Complexes:
        return by_real_wave(self.matrices)

    def oriented(self, grid: Grid) -> "Lags":
        """Return the same polynomial, with the grid's outer axis as y and its inner one as z."""
        y, z = (self.z, self.y) if grid.swapped else (self.y, self.z)
        return Lags(self.x, y, z, np.ascontiguousarray(grid.oriented(self.matrices)), self.level)

    def one_sided(self) -> tuple[Ints, Complexes]:
        """Return z lags from 0 up, and (x wave, y lag, coil, z lag, coil) matrices for them.

        A(-lag) = A(lag)^H, so these give S as the Hermitian part of their polynomial.
        """
        middle = len(self.z) // 2
        matrices = np.ascontiguousarray(by_real_wave(self.matrices[:, :, middle:].swapaxes(2, 3)))
        matrices[:, :, :, 1:] *= 2
        return self.z[middle:], matrices

    def at(self, x: Reals, y: Reals) -> Complexes:
        """Evaluate the polynomial at positions, giving (x, y, z lag, coil, coil)."""
        return self.at_y(self.at_x(self._by_wave, x), y)

    def at_x(self, matrices: Complexes, x: Reals) -> Complexes:
        """Evaluate (x wave, ...) coefficients at positions, giving (x, ...)."""
        return mix(real_waves(phasors(x, self.x)), matrices, 0)

    def at_y(self, matrices: Complexes, y: Reals) -> Complexes:
        """Evaluate (x, y lag, ...) coefficients at positions, giving (x, y, ...)."""
        if len(y) == len(self.y) == 1:  # A 2D scan has one position, and the lag 0.
            return matrices
        flat = phasors(y, self.y).astype(matrices.dtype) @ matrices.reshape(*matrices.shape[:2], -1)
        return flat.reshape(len(matrices), len(y), *matrices.shape[2:])


def _steps(model: Model) -> Ints:
    """Return target minus source for each link, (link, 2)."""
    steps = model.links.target - model.links.source
    # A link across the edge of k-space is a short one, to an FFT of that length.
    period = np.array([model.grid.z.padded, model.grid.y.padded])
    return (steps + period // 2) % period - period // 2


def lag_matrices(model: Model, dtype: DTypeLike = np.complex128) -> Lags:
    """Return the polynomial of a model.

    An entry is a kernel used at one offset. Counting how often two entries share a source line
    leaves one matrix product for each pair of offsets, however large the matrix is.
    """
    links, mask, coils, taps = model.links, model.sampling.mask, model.coils, model.links.taps
    level = float(model.covariance.diagonal().real.mean())
    colour = square_root(model.covariance / level)

    # Each line that is kept feeds itself, through the entry with kernel -1.
    acquired = np.argwhere(links.kept(mask))
    own = np.tile([0, 0, -1], (len(acquired), 1))
    entries, entry = distinct_rows(np.vstack([np.column_stack([_steps(model), links.kernel]), own]))
    sources, deviation = model.feeds(acquired)
    offsets, offset = distinct_rows(entries[:, :2])
    check_limit("the number of distinct link offsets", len(offsets), _MOST_OFFSETS)
    spans = [slice(rows[0], rows[-1] + 1) for rows in groups(offset)]

    lags_z, lags_y = (np.unique(along[:, None] - along) for along in offsets.T)
    shape = (2 * taps - 1, len(lags_y), len(lags_z), coils, coils)
    for size in (np.prod(shape, dtype=float), len(entries) * taps * coils**2 / 2):
        check_limit("the noise model's size in bytes", 16 * size, MAX_ARRAY_BYTES)

    # (entry, noise source, tap * coil out): each entry's response to unit, independent noise.
    responses = np.zeros((len(entries), coils, taps * coils), dtype)
    colour_rows = colour.T.astype(dtype)

    def respond(run: slice) -> None:
        kernels = entries[run, 2]
        linked = np.flatnonzero(kernels >= 0)
        weights = links.weights[kernels[linked]].reshape(-1, taps * coils, coils)
        responses[run][linked] = colour_rows @ weights.astype(dtype, copy=False).swapaxes(1, 2)
        responses[run][kernels < 0, :, taps // 2 * coils : (taps // 2 + 1) * coils] = colour_rows

    for_each("noise paths", respond, slabs(len(entries), responses[0].nbytes))
    flat = as_real(responses).reshape(len(entries), -1)
    shared = SharedSources(deviation.astype(flat.dtype), entry, sources, spans)

    def products(first: int) -> list[tuple[int, Complexes]]:
        """Return sum F(first) G F(second)^H for each later offset, (tap, coil, tap, coil)."""
        blocks = []
        for second, used, counts in shared.with_later_offsets(first):
            partners = (counts @ flat[spans[second]]).view(dtype).reshape(-1, taps * coils)
            left = responses[spans[first]][used].reshape(-1, taps * coils)
            block = left.T @ np.conjugate(partners, out=partners)
            blocks.append((second, block.reshape(taps, coils, taps, coils)))
        return blocks

    half = np.zeros(shape, complex)
    for first, blocks in enumerate(in_parallel("noise paths", products, range(len(offsets)))):
        for second, block in blocks:
            lag_z, lag_y = offsets[first] - offsets[second]
            total = half[:, lags_y.searchsorted(lag_y), lags_z.searchsorted(lag_z)]
            if first == second:
                block *= 0.5
            for tap in range(taps):  # A tap reads kx + t, so the lag is second minus first.
                total[taps - 1 - tap : 2 * taps - 1 - tap] += block[tap].swapaxes(0, 1)
    matrices = half + half[::-1, ::-1, ::-1].conj().swapaxes(3, 4)
    return Lags(centred(2 * taps - 1), lags_y, lags_z, matrices.astype(dtype), level)
