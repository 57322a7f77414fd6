"""The noise covariance S of the coil images, as a short Fourier series in the position r.

An acquired line c reaches the line c + d through a coil matrix F_c(d). The offset d includes the
tap, which is the kernel's step along kx, and F includes the weight of the line c + d. Each line
has independent noise of covariance v_c G. With N lines in the matrix,

    S(r)   = sum_lag A(lag) exp(2 pi i lag.r)
    A(lag) = (1 / N) sum_c v_c sum_{d - d' = lag} F_c(d) G F_c(d')^H

The lags span only twice the kernel, whatever the size of the image. This module computes A once for
a model, and the maps then evaluate the series. docs/method/method.md has the derivation.

To build A, the links from sources to targets are sorted into `entries`, each one set of weights
at one (z, y) offset. Counting how often two entries share a source line leaves one matrix product
for each pair of offsets, however many lines there are.
"""

from collections.abc import Iterator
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
    apply_along,
    as_real,
    centred,
    phasors,
    real_wave_coefficients,
    real_waves,
)
from exact_grappa.core.coils.prewhitening import square_root
from exact_grappa.core.coils.slab import Slab
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.propagation.entries import KEPT_LINE, entries_of
from exact_grappa.core.propagation.shared_sources import SharedSources


@dataclass(frozen=True, eq=False)
class Lags:
    """The coefficients A(lag) of the series.

    Positions are fractions of the field of view, counted from its centre. Along x, the series is
    summed over real waves (sines and cosines), which costs half as much as over complex ones.

    Attributes:
        x: The lags along x, ascending and symmetric about 0.
        y: The same along y.
        z: The same along z.
        matrices: A / `level`, (x lag, y lag, z lag, coil, coil).
        level: The mean noise variance of a coil. Dividing by it keeps single precision in range.
    """

    x: Ints
    y: Ints
    z: Ints
    matrices: Complexes
    level: float

    @property
    def mean(self) -> Complexes:
        """The matrix of the lag 0, which is the mean over the field of view, (coil, coil)."""
        return self.matrices[len(self.x) // 2, len(self.y) // 2, len(self.z) // 2]

    @cached_property
    def _by_wave(self) -> Complexes:
        return real_wave_coefficients(self.matrices)

    def oriented(self, grid: Grid) -> "Lags":
        """Return the same series, with the grid's shorter phase axis as y and its longer as z."""
        y, z = (self.z, self.y) if grid.swapped else (self.y, self.z)
        return Lags(self.x, y, z, np.ascontiguousarray(grid.oriented(self.matrices)), self.level)

    def one_sided(self) -> tuple[Ints, Complexes]:
        """Return half of the series, whose Hermitian part is the whole, since A(-lag) = A(lag)^H.

        Returns:
            The z lags from 0 up, and their matrices, (x wave, y lag, coil, z lag, coil).
        """
        middle = len(self.z) // 2
        matrices = np.ascontiguousarray(
            real_wave_coefficients(self.matrices[:, :, middle:].swapaxes(2, 3))
        )
        matrices[:, :, :, 1:] *= 2
        return self.z[middle:], matrices

    def at(self, x: Reals, y: Reals) -> Complexes:
        """Sum the series along x and y at some positions, giving (x, y, z lag, coil, coil)."""
        return self.at_y(self.at_x(self._by_wave, x), y)

    def at_x(self, matrices: Complexes, x: Reals) -> Complexes:
        """Sum (x wave, ...) coefficients at the positions `x`, giving (x, ...)."""
        return apply_along(real_waves(phasors(x, self.x)), matrices, 0)

    def at_y(self, matrices: Complexes, y: Reals) -> Complexes:
        """Sum (x, y lag, ...) coefficients at the positions `y`, giving (x, y, ...)."""
        if len(y) == len(self.y) == 1:  # A 2D scan has one position, and only the lag 0.
            return matrices
        planes, lags, *rest = matrices.shape
        flat = phasors(y, self.y).astype(matrices.dtype) @ matrices.reshape(planes, lags, -1)
        return flat.reshape(planes, len(y), *rest)

    def times_nodes(self, matrices: Complexes, slab: Slab, planes: slice) -> Complexes:
        """Sum an `oriented` series along x and the outer axis, and apply it to a slab's nodes.

        Args:
            matrices: Its coefficients, (x wave, y lag, coil, z lag, coil).
            slab: The combination m on some planes.
            planes: Their place along x.

        Returns:
            What `slab.lag_form` takes, (x, outer, node, z lag, channel).
        """
        grid, nodes = slab.grid, slab.nodes.astype(matrices.dtype, copy=False)
        plane_count, outer, node_count, channels = nodes.shape
        by_plane = slab.in_channels(self.at_x(matrices, grid.x.positions[planes]))
        by_row = self.at_y(by_plane, grid.outer.positions)
        weighted = nodes @ by_row.reshape(plane_count, outer, channels, -1)
        return weighted.reshape(plane_count, outer, node_count, -1, channels)


def _noise_responses(model: Model, kernels: Ints, level: float, dtype: DTypeLike) -> Complexes:
    """Return (F G^(1/2))^T for the entries with the given `kernels`, with G divided by `level`.

    That is each entry's response to unit, independent noise, (entry, noise, tap * coil out).
    """
    links, coils, taps = model.links, model.coils, model.links.taps
    root = square_root(model.covariance / level).T.astype(dtype)
    responses = np.zeros((len(kernels), coils, taps * coils), dtype)
    middle_tap = slice(taps // 2 * coils, (taps // 2 + 1) * coils)

    def respond(run: slice) -> None:
        is_kept = kernels[run] == KEPT_LINE
        weights = links.weights[kernels[run][~is_kept]].reshape(-1, taps * coils, coils)
        responses[run][~is_kept] = root @ weights.astype(dtype, copy=False).swapaxes(1, 2)
        responses[run][is_kept, :, middle_tap] = root

    for_each("noise paths", respond, slabs(len(kernels), responses[0].nbytes))
    return responses


def _offset_products(
    responses: Complexes, shared: SharedSources, spans: list[slice]
) -> Iterator[tuple[int, int, Complexes]]:
    """Yield (1 / N) sum_c v_c F_c(first) G F_c(second)^H for the offsets first <= second.

    Args:
        responses: The `_noise_responses` of the entries.
        shared: The noise that each pair of entries has in common.
        spans: The entries of each offset.

    Yields:
        The indices of both offsets, and their sum, (tap, coil, tap, coil).
    """
    entry_count, coils, columns = responses.shape
    taps = columns // coils
    real_responses = as_real(responses).reshape(entry_count, -1)

    def with_later_offsets(first: int) -> list[tuple[int, int, Complexes]]:
        products = []
        for second, first_entries, variances in shared.with_later_offsets(first):
            partners = variances @ real_responses[spans[second]]
            partners = partners.view(responses.dtype).reshape(-1, columns)
            left = responses[spans[first]][first_entries].reshape(-1, columns)
            product = left.T @ np.conjugate(partners, out=partners)
            products.append((first, second, product.reshape(taps, coils, taps, coils)))
        return products

    for products in in_parallel("noise paths", with_later_offsets, range(len(spans))):
        yield from products


def lag_matrices(model: Model, dtype: DTypeLike = np.complex128) -> Lags:
    """Return the series of a model's S, in the precision `dtype`.

    It leaves out the model's `plane_variance`, which multiplies S in each x plane.
    """
    coils, taps = model.coils, model.links.taps
    level = float(model.covariance.diagonal().real.mean())

    kept_lines, link_entry, entry_kernels, offsets, spans = entries_of(model)
    lags_z, lags_y = (np.unique(along_axis[:, None] - along_axis) for along_axis in offsets.T)
    shape = (2 * taps - 1, len(lags_y), len(lags_z), coils, coils)
    series_bytes = 16 * np.prod(shape, dtype=float)
    response_bytes = 8.0 * len(entry_kernels) * taps * coils**2
    for size in (series_bytes, response_bytes):
        check_limit("the noise model's size in bytes", size, MAX_ARRAY_BYTES)

    responses = _noise_responses(model, entry_kernels, level, dtype)
    sources, deviation = model.noise_feeds(kept_lines)
    shared = SharedSources(deviation.astype(responses.real.dtype), link_entry, sources, spans)

    # Each pair of offsets is added in one order. A(-lag) = A(lag)^H then supplies the other.
    half = np.zeros(shape, complex)
    for first, second, product in _offset_products(responses, shared, spans):
        lag_z, lag_y = offsets[first] - offsets[second]
        by_x_lag = half[:, lags_y.searchsorted(lag_y), lags_z.searchsorted(lag_z)]
        if first == second:
            product *= 0.5
        for tap in range(taps):  # A tap t reads kx + t, so the x lag is second minus first.
            by_x_lag[taps - 1 - tap : 2 * taps - 1 - tap] += product[tap].swapaxes(0, 1)
    matrices = half + half[::-1, ::-1, ::-1].conj().swapaxes(3, 4)
    return Lags(centred(2 * taps - 1), lags_y, lags_z, matrices.astype(dtype), level)
