"""Linear coil combinations m(r), handed out slab by slab, and their quadratic forms.

Along z, m is a scalar times a linear interpolation of a few vectors. A quadratic form in m then
follows exactly from the products of neighbouring vectors, at a fraction of the cost.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .arrays import Complexes, Reals, real_dot
from .grid import Grid


@dataclass(frozen=True, eq=False)
class VoxelSlab:
    """m on some x planes, given for each voxel."""

    nodes: Complexes
    """(x, y, z, coil), contiguous."""

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        return self.nodes

    def combine(self, images: Complexes) -> Complexes:
        """Return the sum over coils of m times (x, y, z, coil) `images`, (x, y, z)."""
        return np.einsum("xyzl,xyzl->xyz", self.nodes, images)

    def form(self, weighted: Complexes) -> Reals:
        """Return m^T H conj(m), (x, y, z), from `weighted` = nodes @ H, for a Hermitian H."""
        return real_dot(weighted, self.nodes.astype(weighted.dtype, copy=False))

    def lag_form(self, weighted: Complexes, waves: Complexes) -> Reals:
        """Return Re sum_k waves[k, z] m^T H_k conj(m), (x, y, z).

        `weighted` is nodes @ H_k, (x, y, node, k, coil).
        """
        products = (weighted @ self.nodes.conj()[..., None])[..., 0]
        return (products * waves.T).real.sum(axis=-1)


@dataclass(frozen=True, eq=False)
class SplineSlab:
    """m[x, y, z] = scale[x, y, z] * sum_node spline[z, node] * nodes[x, y, node]."""

    nodes: Complexes
    """(x, y, node, coil), contiguous."""
    spline: Reals
    """(z, node), non-zero at no more than two neighbouring nodes in each row."""
    scale: Complexes
    """(x, y, z)."""

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        return self.scale[..., None] * (self.spline @ self.nodes)

    def combine(self, images: Complexes) -> Complexes:
        """Return the sum over coils of m times (x, y, z, coil) `images`, (x, y, z)."""
        by_node = images @ self.nodes.swapaxes(2, 3)
        z = np.arange(len(self.spline))
        low = (self.spline > 0).argmax(axis=1)
        high = np.minimum(low + 1, self.spline.shape[1] - 1)
        share = self.spline[z, low]
        return self.scale * (by_node[..., z, low] * share + by_node[..., z, high] * (1 - share))

    def form(self, weighted: Complexes) -> Reals:
        """Return m^T H conj(m), (x, y, z), from `weighted` = nodes @ H, for a Hermitian H."""
        nodes = self.nodes.astype(weighted.dtype, copy=False)
        return spline_form(weighted, nodes, self.spline) * abs(self.scale) ** 2

    def lag_form(self, weighted: Complexes, waves: Complexes) -> Reals:
        """Return Re sum_k waves[k, z] m^T H_k conj(m), (x, y, z).

        `weighted` is nodes @ H_k, (x, y, node, k, coil).
        """
        x, y, count, lags, coils = weighted.shape
        products = weighted.reshape(x, y, count * lags, coils) @ self.nodes.conj().swapaxes(2, 3)
        first, second = np.nonzero(self.spline.T @ self.spline)
        index = (first[:, None] * lags + np.arange(lags)) * count + second[:, None]
        pairs = products.reshape(x * y, -1).take(index.ravel(), axis=1)
        spline = self.spline.astype(waves.real.dtype)
        shares = (spline[:, first] * spline[:, second])[:, :, None] * waves.T[:, None, :]
        shares = np.ascontiguousarray(shares.conj()).reshape(len(spline), -1)
        total = pairs.view(spline.dtype) @ shares.view(spline.dtype).T
        return total.reshape(x, y, -1) * abs(self.scale) ** 2


def spline_form(first: Complexes, second: Complexes, spline: Reals) -> Reals:
    """Return a Hermitian product of two (x, y, node, coil) splines at every z, (x, y, z)."""
    same = real_dot(first, second)
    adjacent = real_dot(first[:, :, :-1], second[:, :, 1:])
    spline = spline.astype(same.dtype, copy=False)
    shares = np.hstack([spline**2, 2 * spline[:, :-1] * spline[:, 1:]])
    return np.concatenate([same, adjacent], axis=2) @ shares.T


Slab = VoxelSlab | SplineSlab


class Combination(Protocol):
    """image = sum over coils of m times the coil image, with no conjugate."""

    def slab(self, grid: Grid, planes: slice) -> Slab:
        """Return m on some x planes of the output grid."""
        ...


@dataclass(frozen=True, eq=False)
class VoxelCombination:
    """A combination given as an array."""

    values: Complexes
    """(coil, z, y, x), perhaps a broadcast view."""

    def slab(self, grid: Grid, planes: slice) -> VoxelSlab:
        """Return m on some x planes."""
        return VoxelSlab(np.ascontiguousarray(self.values[..., planes].T))
