"""Linear interpolation from a few nodes to the voxels of an axis."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, as_real, centred, groups, mix
from exact_grappa.core.kspace.grid import Axis

RESOLUTION = 24
"""The most nodes along an axis."""
_INTERVALS_PER_RUN = 4
"""Short runs skip most zeros of the matrix; long ones save calls."""
_FEW_VALUES = 2**17
"""For so few, one call with all the zeros is quicker."""


class Run(NamedTuple):
    """Neighbouring voxels, and the only nodes that they draw on."""

    voxels: slice
    nodes: slice
    shares: Reals
    """(voxel, node)."""


class LinearInterpolation:
    """The interpolation from (node,) positions to (voxel,) positions, both ascending."""

    def __init__(self, nodes: Reals, voxels: Reals) -> None:
        place = np.interp(voxels, nodes, np.arange(len(nodes))).round(6)
        matrix = np.maximum(0, 1 - abs(place[:, None] - np.arange(len(nodes))))
        self.matrix: Reals = matrix.astype(np.float32)
        """(voxel, node)."""
        self.runs = []
        for rows in groups(place.astype(int) // _INTERVALS_PER_RUN):
            used = np.flatnonzero(self.matrix[rows].any(axis=0))
            run, span = slice(rows[0], rows[-1] + 1), slice(used[0], used[-1] + 1)
            self.runs.append(Run(run, span, self.matrix[run, span]))
        wide = self.matrix.astype(float)
        squares, crosses = wide**2, wide[:, :-1] * wide[:, 1:]
        self.product_shares: Reals = np.hstack([squares, crosses]).astype(np.float32)
        """(voxel, 2 node - 1): the share of a node's product with itself, then with the next."""
        self._of_form = np.vstack([squares.T, 2 * crosses.T])

    def of(self, values: Complexes) -> Complexes:
        """Return (..., voxel, n) from the values at the nodes, (..., node, n)."""
        if values[..., 0, :].size * len(self.matrix) < _FEW_VALUES:
            return mix(self.matrix, values, values.ndim - 2)
        real = as_real(values)
        result = np.empty((*real.shape[:-2], len(self.matrix), real.shape[-1]), real.dtype)
        for run in self.runs:
            np.matmul(run.shares, real[..., run.nodes, :], out=result[..., run.voxels, :])
        return result.view(values.dtype)

    def hermitian_form(self, same: Reals, adjacent: Reals) -> Reals:
        """Return a Hermitian form of the interpolated vectors, (..., voxel).

        `same`, (..., node), is its value at the nodes, and `adjacent`, (..., node - 1), the real
        part of its value between each node and the next.
        """
        values = np.concatenate([same, adjacent], axis=-1)
        total = values.reshape(-1, values.shape[-1]) @ self._of_form.astype(values.dtype)
        return total.reshape(*values.shape[:-1], -1)


def node_positions(lines: int) -> Reals:
    """Return the nodes of an axis, as fractions of its field of view."""
    ends = centred(lines)[[0, -1]] / lines
    return np.linspace(ends[0], ends[1], min(lines, RESOLUTION))


@lru_cache(maxsize=16)
def node_interpolation(axis: Axis) -> LinearInterpolation:
    """Return the interpolation from an axis's nodes to its voxels."""
    return LinearInterpolation(node_positions(axis.lines), axis.positions)
