"""Gram matrices of the ACS: the sums, over a kernel's placements, that its weights solve."""

import math

import numpy as np
import scipy.fft

from exact_grappa.common.limits import MAX_ARRAY_BYTES, check_limit
from exact_grappa.common.threads import for_each, in_parallel, slabs
from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    as_real,
    centred,
    mix,
    phasors,
    real_dot,
)

_GRAM_FLOPS = 1.2e10
"""A Gram matrix that would cost more is summed over evenly spaced x planes."""
_LEAST_PLANES = 32
_LEAST_ENERGY = 1e-6
_MOST_PAIR_BYTES = 2**27
_LEAST_SEGMENT = 16
"""Longer FFTs along the readout save few products, and those no longer fit in the cache."""


def placement_weights(energy: Reals, emphasis: float) -> Reals:
    """Weight placements by their (n,) energy: unweighted, the peak of k-space decides the fit."""
    return (energy / (energy.max() or 1) + _LEAST_ENERGY) ** -emphasis


def _real_waves(taps: int, x: Reals) -> Reals:
    """Return the cosines of the lags from 0, and then the sines of those from 1, (wave, x)."""
    waves = phasors(np.arange(taps), x)
    return np.vstack([waves.real, waves.imag[1:]])


class Grams:
    """The Gram matrices of one prewhitened ACS, (x, z, y, coil) complex64. They are complex128.

    Only the blocks of lines that lie within `span` of each other along y are wanted.
    """

    def __init__(self, white: Complexes, taps: int, span: int) -> None:
        planes, depth, self._width, coils = white.shape
        self._lines = white.reshape(planes, -1, coils)
        self._energy = real_dot(self._lines, self._lines).astype(float)
        self._taps = taps
        self._waves = _real_waves(taps, centred(planes) / planes)
        size = 16 * self._width * (span + 1) * len(self._waves) * coils**2
        self._pairs = self._line_pairs(span) if depth == 1 and size <= _MOST_PAIR_BYTES else None

    def _line_pairs(self, span: int) -> Complexes:
        """Return the sums over x of each line with the next few, (line, wave, step, coil, coil).

        The later line's coil comes first. A 2D ACS has so few lines that these are the quickest way
        to all its Gram matrices. In k-space they are correlations along the readout. Short DFTs of
        its segments (overlap-save) give all the lags for little more than the products of one.
        """
        planes, count, coils = self._lines.shape
        samples = scipy.fft.fft(self._lines, axis=0, norm="ortho")
        reach = self._taps - 1
        size = scipy.fft.next_fast_len(max(_LEAST_SEGMENT, 6 * reach)) - 2 * reach
        at = np.arange(-reach, size + reach)[:, None] + np.arange(0, planes, size)
        # Both sides must round alike from here on, or the matrices would not stay positive.
        segments = samples.reshape(planes, -1).take(at % planes, axis=0).astype(complex)
        transform = phasors(np.arange(len(at)), -np.arange(len(at)) / len(at))
        right = (transform @ segments.reshape(len(at), -1)).reshape(*at.shape, -1)
        segments[at >= planes] = 0
        own = slice(reach, reach + size)
        left = (transform[:, own] @ segments[own].reshape(size, -1)).reshape(*at.shape, count, -1)
        np.conjugate(left, out=left)
        x = -np.arange(len(at)) / len(at) - planes // 2 / planes
        waves = _real_waves(self._taps, x) / len(at)
        pairs = np.empty((count, len(waves), span + 1, coils, coils), complex)
        pairs[max(0, count - span) :] = 0

        def multiply(line: int) -> None:
            following = right[:, :, line * coils : (line + span + 1) * coils]
            products = as_real(following.swapaxes(1, 2) @ left[:, :, line]).reshape(len(at), -1)
            sums = as_real(pairs[line]).reshape(len(waves), -1)
            np.matmul(waves, products, out=sums[:, : products.shape[1]])

        for_each("calibration", multiply, range(count))
        return pairs

    def _from_pairs(self, pairs: Complexes, index: Ints, weights: Reals) -> Complexes:
        count, waves, steps, coils, _ = pairs.shape
        positions = index.shape[1]
        shares = np.array([np.bincount(lines, weights, count) for lines in index.T], float)
        sums = np.zeros((waves, positions, positions, coils, coils), complex)
        for first, total in enumerate(mix(shares, pairs, 0)):  # They ascend.
            step = index[0, first:] - index[0, first]
            blocks = total[:, step[step < steps]]
            near = slice(first, first + blocks.shape[1])
            sums[:, near, first] = blocks.conj()
            sums[:, first, near] = blocks.swapaxes(2, 3)
        return sums

    def _by_plane(self, index: Ints, weights: Reals) -> Complexes:
        planes, _, coils = self._lines.shape
        columns = index.shape[1] * coils
        flops = 4 * planes * (len(index) + 40) * columns**2
        stride = max(1, min(math.ceil(flops / _GRAM_FLOPS), planes // _LEAST_PLANES))
        # Of the possible sets of planes, the strongest is sure to meet a thin object.
        first = np.bincount(np.arange(planes) % stride, self._energy.sum(axis=1)).argmax()
        lines, waves = self._lines[first::stride], self._waves[:, first::stride]
        scales = np.sqrt(weights)[:, None]

        def partial_sum(run: slice) -> Reals:
            products = np.empty((run.stop - run.start, 2 * columns, 2 * columns))
            for plane, product in zip(lines[run], products, strict=True):
                rows = as_real(plane.astype(complex).take(index, axis=0)).reshape(len(index), -1)
                rows *= scales
                np.matmul(rows.T, rows, out=product)  # Real and symmetric: half the work.
            return waves[:, run] @ products.reshape(len(products), -1)

        runs = slabs(len(lines), 32 * columns**2, max(2**24, 4 * 32 * columns**2))
        total = np.zeros((len(waves), 4 * columns**2))
        for part in in_parallel("calibration", partial_sum, runs):
            total += part
        shape = index.shape[1], coils, 2
        real = total.reshape(-1, *shape, *shape).transpose(3, 6, 0, 1, 4, 2, 5)
        return real[0, 0] + real[1, 1] + 1j * (real[0, 1] - real[1, 0])

    def _index(self, anchors: Ints, positions: Ints) -> Ints:
        return (anchors[:, None] + positions) @ np.array([self._width, 1])

    def energy(self, anchors: Ints, positions: Ints) -> Reals:
        """Return the energy of each placement's lines, (n,)."""
        return self._energy.sum(axis=0)[self._index(anchors, positions)].sum(axis=1)

    def of(self, anchors: Ints, positions: Ints, weights: Reals) -> Complexes:
        """Return H, (lag, position, position, coil, coil), for the lags 1 - taps .. taps - 1.

        H[lag, p, q] sums conj(line p) (line q)^T exp(2 pi i lag x) over the planes and the
        placements at (n, 2) `anchors`, with their (n,) `weights`: along a circular readout, the
        block of two taps depends only on their lag. The (position, 2) `positions` are in lexical
        order.
        """
        size = len(self._waves) * 32 * (len(positions) * self._lines.shape[2]) ** 2
        remedy = "use a smaller kernel, or virtual_coils"
        check_limit("the size of a Gram matrix in bytes", size, MAX_ARRAY_BYTES, remedy)
        index = self._index(anchors, positions)
        if self._pairs is None:
            sums = self._by_plane(index, weights)
        else:
            sums = self._from_pairs(self._pairs, index, weights)
        cosine, sine = sums[1 : self._taps], sums[self._taps :]
        return np.concatenate([(cosine - 1j * sine)[::-1], sums[:1], cosine + 1j * sine])
