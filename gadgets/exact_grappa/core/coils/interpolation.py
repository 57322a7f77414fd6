"""Linear interpolation from a few nodes to the voxels of an axis.

Walsh's combination is estimated on a coarse grid, whose points are called nodes. It is interpolated
from there whenever an image or a map is computed.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    apply_along,
    as_real,
    centred,
    indices_by_label,
)
from exact_grappa.core.kspace.grid import Axis

MOST_NODES = 24
"""The most nodes along an axis, and so the most ACS lines that the sensitivities are taken from.
More would resolve the coils better, but follow the noise more closely and slow the maps."""
_INTERVALS_PER_RUN = 4
"""The gaps between nodes in one run. Short runs skip most zeros of the matrix; long ones save
calls."""
_FEW_VALUES = 2**17
"""For a smaller result, one product with the whole matrix is quicker than one for each run."""


class Run(NamedTuple):
    """Neighbouring voxels, and the only nodes that they draw on.

    Attributes:
        voxels: The rows of the interpolation matrix.
        nodes: The columns in which those rows are not zero.
        shares: That block of the matrix, (voxel, node).
    """

    voxels: slice
    nodes: slice
    shares: Reals


class LinearInterpolation:
    """Interpolates vectors, and the products of interpolated vectors.

    Args:
        nodes: The nodes' positions, ascending.
        voxels: The voxels' positions, ascending and in the same units.

    Attributes:
        matrix: The share of each node in each voxel, (voxel, node) float32.
        runs: The blocks of `matrix` that are not zero.
        product_shares: The shares of the nodes' products in the product of two interpolated
            vectors, (voxel, 2 node - 1). First come the products of each node with itself, and
            then those of each node with the next, summed over both orders.
    """

    def __init__(self, nodes: Reals, voxels: Reals) -> None:
        indices = np.arange(len(nodes))
        # The rounding puts a voxel that coincides with a node exactly on it.
        place = np.interp(voxels, nodes, indices).round(6)
        self.matrix: Reals = np.maximum(0, 1 - abs(place[:, None] - indices)).astype(np.float32)
        self.runs = [
            self._run(rows) for rows in indices_by_label(place.astype(int) // _INTERVALS_PER_RUN)
        ]
        shares = self.matrix.astype(float)
        squares, crosses = shares**2, shares[:, :-1] * shares[:, 1:]
        self.product_shares: Reals = np.hstack([squares, crosses]).astype(np.float32)
        self._form_shares = np.vstack([squares.T, 2 * crosses.T])

    def _run(self, rows: Ints) -> Run:
        columns = np.flatnonzero(self.matrix[rows].any(axis=0))
        voxels, nodes = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        return Run(voxels, nodes, self.matrix[voxels, nodes])

    def of(self, values: Complexes) -> Complexes:
        """Interpolate (..., node, n) values, giving (..., voxel, n)."""
        if values[..., 0, :].size * len(self.matrix) < _FEW_VALUES:
            return apply_along(self.matrix, values, values.ndim - 2)
        real = as_real(values)
        result = np.empty((*real.shape[:-2], len(self.matrix), real.shape[-1]), real.dtype)
        for run in self.runs:
            np.matmul(run.shares, real[..., run.nodes, :], out=result[..., run.voxels, :])
        return result.view(values.dtype)

    def hermitian_form(self, at_nodes: Reals, between_nodes: Reals) -> Reals:
        """Return a Hermitian form of the interpolated vectors, (..., voxel), without forming them.

        Args:
            at_nodes: The form of each node with itself, (..., node).
            between_nodes: The real part of the form of each node with the next, (..., node - 1).
        """
        values = np.concatenate([at_nodes, between_nodes], axis=-1)
        total = values.reshape(-1, values.shape[-1]) @ self._form_shares.astype(values.dtype)
        return total.reshape(*values.shape[:-1], -1)


def node_positions(lines: int) -> Reals:
    """Return the nodes of an axis with so many k-space lines, as fractions of its field of view."""
    first, last = centred(lines)[[0, -1]] / lines
    return np.linspace(first, last, min(lines, MOST_NODES))


@lru_cache(maxsize=16)
def node_interpolation(axis: Axis) -> LinearInterpolation:
    """Return the interpolation from an axis's nodes to its voxels."""
    return LinearInterpolation(node_positions(axis.lines), axis.positions)
