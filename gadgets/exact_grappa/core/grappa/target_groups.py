"""Links as blocks of lines that share their weights, which matrix products fill."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    as_real,
    by_real_wave,
    distinct_rows,
    groups,
    mix,
)
from exact_grappa.core.grappa.links import Links

FEW_TARGETS = 6
"""For fewer lines than this, summing the taps into weights for each plane does not pay."""
_GATHER_BYTES = 2**19


@dataclass(frozen=True, eq=False)
class TargetGroup:
    """Target lines that share their weights."""

    targets: Ints
    """(line,): rows of the work array."""
    sources: Ints
    """(line, source): rows of the work array."""
    weights: Complexes
    """(wave, source * coil in, coil out): the taps, as factors of real waves along x."""

    def fill(self, lines: Complexes, sources: Ints, waves: Reals, out: Complexes) -> None:
        """Write (x, target, coil) `out`. `waves` is (x, wave); the rest is as in `fill_planes`."""
        if len(sources) >= FEW_TARGETS:
            fill_planes(lines, sources, mix(waves, self.weights, 0), out)
            return
        count, inputs, _ = self.weights.shape
        products = lines.take(sources, axis=1).reshape(-1, inputs) @ self.weights
        by_wave = as_real(products).reshape(count, len(lines), -1).swapaxes(0, 1)
        out[...] = (waves[:, None] @ by_wave).view(out.dtype).reshape(out.shape)


def fill_planes(lines: Complexes, sources: Ints, weights: Complexes, out: Complexes) -> None:
    """Apply (x, source * coil, channel) weights to the (target, source) rows of (x, row, coil)."""
    planes, inputs, _ = weights.shape
    step = max(256, _GATHER_BYTES // (planes * inputs * 8))
    for start in range(0, len(sources), step):
        gathered = lines.take(sources[start : start + step], axis=1)
        np.matmul(gathered.reshape(planes, -1, inputs), weights, out=out[:, start : start + step])


def sorted_target_groups(
    links: Links, targets: Ints, sources: Ints, slope: Reals
) -> list[TargetGroup]:
    """Return the blocks, largest first, given each link's rows.

    The weights suit lines that have the phase exp(-2 pi i slope.k).
    """
    entries, entry = distinct_rows(np.column_stack([links.kernel, links.target - links.source]))
    order = np.lexsort((entry, targets))
    _, firsts, counts = np.unique(targets[order], return_index=True, return_counts=True)
    ramp = np.exp(-2j * np.pi * (entries[:, 1:] @ slope)).astype(np.complex64)[:, None, None]
    blocks = []
    for alike in groups(counts):
        members = order[firsts[alike, None] + np.arange(counts[alike[0]])]
        recipes, labels = distinct_rows(entry[members])
        for recipe, rows in zip(recipes, groups(labels), strict=True):
            weights = links.weights[entries[recipe, 0]].transpose(1, 0, 3, 2) * ramp[recipe]
            weights = np.ascontiguousarray(by_real_wave(weights), np.complex64)
            blocks.append(
                TargetGroup(
                    targets[members[rows, 0]],
                    sources[members[rows]],
                    weights.reshape(links.taps, -1, weights.shape[-1]),
                )
            )
    return sorted(blocks, key=lambda block: -len(block.targets))


class ProjectedWeights:
    """The weights of the largest blocks, times a combination's projection on its channels."""

    MOST_BYTES = 2**25

    def __init__(
        self, blocks: list[TargetGroup], projection: Complexes, along_x: Reals, waves: Reals
    ) -> None:
        """Take (node, coil, channel), its (x, node) interpolation, and the (x, wave) waves."""
        self.projection = projection
        nodes, coils, channels = projection.shape
        taps = waves.shape[1]
        ends = np.cumsum(
            [coils] + [b.weights.shape[1] for b in blocks if len(b.targets) >= FEW_TARGETS]
        )
        self.group_count = np.count_nonzero(
            8 * nodes * taps * channels * ends[1:] <= self.MOST_BYTES
        )
        """How many of the blocks it holds."""
        self._inputs = [
            slice(*pair) for pair in pairwise([0, *ends[: self.group_count + 1].tolist()])
        ]
        kept = np.zeros((taps, coils, coils), np.complex64)
        kept[taps // 2] = np.eye(coils)
        stacked = np.concatenate([kept, *(b.weights for b in blocks[: self.group_count])], axis=1)
        self._weights = as_real(stacked.reshape(-1, coils) @ projection).reshape(nodes * taps, -1)
        self._factors = (along_x[:, :, None] * waves[:, None]).reshape(len(waves), -1)
        self._first, self._width = taps * (along_x > 0).argmax(axis=1), 2 * taps
        # With few planes, their own weights take little more room than those of the nodes.
        self._by_plane = len(waves) <= 2 * nodes * taps
        if self._by_plane:
            self._weights = self._interpolated(slice(None))

    @property
    def nbytes(self) -> int:
        """The memory that the weights take."""
        return self._weights.nbytes

    def _interpolated(self, planes: slice) -> Reals:
        first, factors = self._first[planes], self._factors[planes]
        weights = np.empty((len(first), self._weights.shape[1]), np.float32)
        ends = [*(np.flatnonzero(np.diff(first)) + 1).tolist(), len(first)]
        for start, stop in zip([0, *ends], ends, strict=False):  # Planes between the same nodes.
            near = slice(first[start], first[start] + self._width)
            np.matmul(factors[start:stop, near], self._weights[near], out=weights[start:stop])
        return weights

    def at(self, planes: slice) -> tuple[Complexes, list[Complexes]]:
        """Return the projection itself, and each block's weights: (x, input, channel)."""
        weights = self._weights[planes] if self._by_plane else self._interpolated(planes)
        whole = weights.view(np.complex64).reshape(len(weights), -1, self.projection.shape[-1])
        projection, *blocks = (whole[:, inputs] for inputs in self._inputs)
        return projection, blocks
