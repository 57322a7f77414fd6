"""Gram matrices of the ACS, from which the normal equations of every kernel are cut.

A kernel is fitted by sliding it over the ACS. Each place where it fits is a placement, and the
line that its positions are counted from is the placement's anchor. A Gram matrix sums, over the
placements, the products of the lines at every pair of positions.

The kernel is circular along the readout, so the product of two of its taps (its points along kx)
depends only on their distance, which is called the lag. The ACS is in hybrid space, with the
readout transformed to x planes, and there a lag is a factor exp(2 pi i lag x). The sums are taken
with the cosines and sines of those factors, the real waves, which costs half as much.

All sums are in double precision. Single precision visibly moves the noise map of a real scan.
"""

import math

import numpy as np
import scipy.fft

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
    real_dot,
)

_GRAM_FLOPS = 1.2e10
"""Bounds the time of one Gram matrix. A costlier one is summed over evenly spaced x planes only."""
_LEAST_PLANES = 32
"""It keeps this many planes whatever they cost, so that they still sample the coils along x."""
_PLANE_OVERHEAD = 40
"""The cost of storing and summing a plane's matrix, counted in placements."""
_PRODUCT_BYTES, _LEAST_PRODUCTS = 2**24, 4
"""The planes' matrices that a thread holds before it sums them: so many bytes, but no fewer than
so many planes. Larger batches take fewer passes over the total, and more memory."""
_LEAST_ENERGY = 1e-6
"""Relative to the strongest placement. It keeps an empty placement's weight finite."""
_MOST_PAIR_BYTES = 2**27
"""Bounds the table of the products of a 2D ACS's lines. Beyond it, the sums go plane by plane."""
_LEAST_SEGMENT = 16
"""The least length of the DFTs along the readout. Longer ones save few products, and those no
longer fit in the cache."""


def placement_weights(energy: Reals, emphasis: float) -> Reals:
    """Return the weight of each placement in a fit: its relative energy to the power -`emphasis`.

    Without weights, the few placements at the peak of k-space would decide the fit.
    """
    peak = energy.max() if energy.any() else 1
    return (energy / peak + _LEAST_ENERGY) ** -emphasis


def _lag_waves(taps: int, x: Reals) -> Reals:
    """Return the cosines of the lags from 0, and then the sines of those from 1, (wave, x)."""
    waves = phasors(np.arange(taps), x)
    return np.vstack([waves.real, waves.imag[1:]])


def _segment_spectra(lines: Complexes, reach: int) -> tuple[Complexes, Complexes]:
    """Cut the readouts into short segments in k-space, and transform each, for overlap-save.

    Args:
        lines: (x, line, coil).
        reach: The largest lag.

    Returns:
        The conjugate spectra of the bare segments, (frequency, segment, line, coil), and the
        spectra with `reach` more samples on each side, (frequency, segment, line * coil).
    """
    planes, line_count, _ = lines.shape
    samples = scipy.fft.fft(lines, axis=0, norm="ortho")
    length = scipy.fft.next_fast_len(max(_LEAST_SEGMENT, 6 * reach))
    bare_length = length - 2 * reach
    kx = np.arange(-reach, bare_length + reach)[:, None] + np.arange(0, planes, bare_length)
    # Both results must round alike from here on, or the Gram matrices would not stay positive.
    segments = samples.reshape(planes, -1).take(kx % planes, axis=0).astype(complex)
    transform = phasors(np.arange(length), -np.arange(length) / length)
    extended = (transform @ segments.reshape(length, -1)).reshape(*kx.shape, -1)

    segments[kx >= planes] = 0  # The last segment must not count the first samples again.
    middle = slice(reach, reach + bare_length)
    bare = transform[:, middle] @ segments[middle].reshape(bare_length, -1)
    np.conjugate(bare, out=bare)
    return bare.reshape(*kx.shape, line_count, -1), extended


def _line_pairs(lines: Complexes, taps: int, span: int) -> Complexes:
    """Return the products of each (x, line, coil) line with itself and the next `span` lines.

    A 2D ACS has so few lines that this table is the quickest way to all its Gram matrices. In
    k-space the products are correlations along the readout. Short DFTs of its segments give all the
    lags for little more than the cost of one.

    Returns:
        The sums over x, (line, wave, step to the later line, its coil, the earlier line's coil).
    """
    planes, line_count, coils = lines.shape
    earlier, later = _segment_spectra(lines, taps - 1)
    length = len(later)
    x = -np.arange(length) / length - planes // 2 / planes  # Where each frequency lies along x.
    waves = _lag_waves(taps, x) / length
    pairs = np.empty((line_count, len(waves), span + 1, coils, coils), complex)
    pairs[max(0, line_count - span) :] = 0  # The last lines have fewer partners.

    def multiply(line: int) -> None:
        partners = later[:, :, line * coils : (line + span + 1) * coils]
        products = as_real(partners.swapaxes(1, 2) @ earlier[:, :, line]).reshape(length, -1)
        sums = as_real(pairs[line]).reshape(len(waves), -1)
        np.matmul(waves, products, out=sums[:, : products.shape[1]])

    for_each("calibration", multiply, range(line_count))
    return pairs


def _sums_from_pairs(pairs: Complexes, placed_lines: Ints, weights: Reals) -> Complexes:
    """Return (wave, position, position, coil, coil) sums from the table of `_line_pairs`."""
    line_count, waves, step_count, coils, _ = pairs.shape
    positions = placed_lines.shape[1]
    line_weights = [np.bincount(lines, weights, line_count) for lines in placed_lines.T]
    sums = np.zeros((waves, positions, positions, coils, coils), complex)
    for position, by_step in enumerate(apply_along(np.array(line_weights, float), pairs, 0)):
        steps = placed_lines[0, position:] - placed_lines[0, position]  # The positions ascend.
        blocks = by_step[:, steps[steps < step_count]]
        partners = slice(position, position + blocks.shape[1])
        sums[:, partners, position] = blocks.conj()
        sums[:, position, partners] = blocks.swapaxes(2, 3)
    return sums


class Grams:
    """Computes the Gram matrices of one ACS.

    Args:
        white: The prewhitened ACS, (x, z, y, channel) complex64.
        taps: The kernel's length along the readout.
        span: The largest distance along y between two lines of a kernel. The blocks of positions
            that lie further apart may be left zero.
    """

    def __init__(self, white: Complexes, taps: int, span: int) -> None:
        planes, lines_z, self._lines_y, coils = white.shape
        self._lines = white.reshape(planes, -1, coils)
        self._energy = real_dot(self._lines, self._lines).astype(float)
        self._taps, self._span = taps, span
        self._waves = _lag_waves(taps, centred(planes) / planes)
        self._pairs: Complexes | None = None
        pair_bytes = 16 * self._lines_y * (span + 1) * len(self._waves) * coils**2
        self._uses_pairs = lines_z == 1 and pair_bytes <= _MOST_PAIR_BYTES

    def energy(self, anchors: Ints, positions: Ints) -> Reals:
        """Return the energy of each placement's lines, (placement,). See `of` for the arguments."""
        return self._energy.sum(axis=0)[self._placed_lines(anchors, positions)].sum(axis=1)

    def of(self, anchors: Ints, positions: Ints, weights: Reals, is_last: bool) -> Complexes:
        """Return the Gram matrix H of a window.

        H[lag, p, q] is the weighted sum of conj(line p) (line q)^T exp(2 pi i lag x) over the
        planes and the placements.

        Args:
            anchors: The (z, y) of each placement in the ACS, (placement, 2).
            positions: The window's lines relative to an anchor, in lexical order, (position, 2).
            weights: The weight of each placement, (placement,).
            is_last: Whether no other window will follow. The large table that windows share is then
                freed, so that the next slice of a group finds its memory in the cache.

        Returns:
            (lag, position, position, channel, channel) complex128, for the lags from 1 - taps to
            taps - 1.
        """
        size = len(self._waves) * 32 * (len(positions) * self._lines.shape[2]) ** 2
        remedy = "use a smaller kernel, or virtual_coils"
        check_limit("the size of a Gram matrix in bytes", size, MAX_ARRAY_BYTES, remedy)
        placed_lines = self._placed_lines(anchors, positions)
        if self._uses_pairs:
            if self._pairs is None:
                self._pairs = _line_pairs(self._lines, self._taps, self._span)
            sums = _sums_from_pairs(self._pairs, placed_lines, weights)
            if is_last:
                self._pairs = None
        else:
            sums = self._sums_by_plane(placed_lines, weights)
        constant, cosine, sine = sums[:1], sums[1 : self._taps], sums[self._taps :]
        return np.concatenate([(cosine - 1j * sine)[::-1], constant, cosine + 1j * sine])

    def _placed_lines(self, anchors: Ints, positions: Ints) -> Ints:
        """Return the index of the line at each position of each placement."""
        return (anchors[:, None] + positions) @ np.array([self._lines_y, 1])

    def _affordable_planes(self, placements: int, columns: int) -> slice:
        """Return evenly spaced planes whose products stay within `_GRAM_FLOPS`."""
        planes = len(self._lines)
        flops = 4 * planes * (placements + _PLANE_OVERHEAD) * columns**2
        stride = max(1, min(math.ceil(flops / _GRAM_FLOPS), planes // _LEAST_PLANES))
        # Of the possible sets of planes, the strongest is sure to meet a thin object.
        first = np.bincount(np.arange(planes) % stride, self._energy.sum(axis=1)).argmax()
        return slice(first, None, stride)

    def _sums_by_plane(self, placed_lines: Ints, weights: Reals) -> Complexes:
        """Return (wave, position, position, coil, coil) sums, from one product for each plane."""
        placements, positions = placed_lines.shape
        coils = self._lines.shape[2]
        real_columns = 2 * positions * coils
        planes = self._affordable_planes(placements, positions * coils)
        lines, waves = self._lines[planes], self._waves[:, planes]
        scales = np.sqrt(weights)[:, None]

        def partial_sum(run: slice) -> Reals:
            products = np.empty((run.stop - run.start, real_columns, real_columns))
            for plane, product in zip(lines[run], products, strict=True):
                rows = as_real(plane.astype(complex).take(placed_lines, axis=0))
                rows = rows.reshape(placements, -1)
                rows *= scales
                np.matmul(rows.T, rows, out=product)  # Real and symmetric: half the work.
            return waves[:, run] @ products.reshape(len(products), -1)

        product_bytes = 8 * real_columns**2
        runs = slabs(
            len(lines), product_bytes, max(_PRODUCT_BYTES, _LEAST_PRODUCTS * product_bytes)
        )
        total = np.zeros((len(waves), real_columns**2))
        for part in in_parallel("calibration", partial_sum, runs):
            total += part
        # The first two axes choose the real or the imaginary part of the left and the right line.
        parts = total.reshape(-1, positions, coils, 2, positions, coils, 2)
        parts = parts.transpose(3, 6, 0, 1, 4, 2, 5)
        return parts[0, 0] + parts[1, 1] + 1j * (parts[0, 1] - parts[1, 0])
