"""A linear coil combination on a slab, which is a few x planes of the output grid.

The image is the sum over coils of m(r) times the coil image, and its noise variance is a quadratic
form in m. A slab holds m, and computes both. `VoxelSlab` stores a vector for each voxel.
`InterpolatedSlab` stores vectors only at a few nodes, which makes the maps far cheaper.

Of the two phase-encoding axes, the inner one is the longer and the outer one the shorter. Spectra
are filled k-space that has been transformed along x and the outer axis, but not the inner one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Reals, as_real, phasors, real_dot
from exact_grappa.core.coils.interpolation import LinearInterpolation
from exact_grappa.core.kspace.grid import Axis, Grid


def coil_images(spectra: Complexes, grid: Grid) -> Complexes:
    """Finish the transform of some spectra, and return the (x, y, z, coil) images.

    Args:
        spectra: (x, outer, inner frequency, coil), as a `Filler` gives them: in the FFT's own
            order, with a phase ramp that puts the wanted voxels first. They are overwritten.
        grid: The output grid.
    """
    images = scipy.fft.ifft(spectra, axis=2, norm="forward", overwrite_x=True)
    return grid.oriented(images[:, :, : grid.inner.size])


@dataclass(frozen=True, eq=False)
class VoxelSlab:
    """m on some x planes, given for each voxel. Its nodes are the voxels, its channels the coils.

    Attributes:
        grid: The output grid.
        nodes: m, (x, outer, inner, coil), contiguous.
    """

    grid: Grid
    nodes: Complexes

    @classmethod
    def of(cls, grid: Grid, vectors: Complexes) -> "VoxelSlab":
        """Return the slab whose m is `vectors`, (x, y, z, coil)."""
        return cls(grid, np.ascontiguousarray(grid.oriented(vectors)))

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        return self.grid.oriented(self.nodes)

    def combine(self, spectra: Complexes) -> Complexes:
        """Return the (x, y, z) image of `spectra`, which `coil_images` describes and overwrites."""
        return self.combine_images(coil_images(spectra, self.grid))

    def combine_images(self, images: Complexes) -> Complexes:
        """Return the (x, y, z) image of (x, y, z, coil) images."""
        return np.einsum("xyzl,xyzl->xyz", self.vectors(), images)

    def in_channels(self, matrices: Complexes) -> Complexes:
        """Return the matrices of quadratic forms unchanged, since the channels are the coils."""
        return matrices

    def form(self, weighted: Complexes) -> Reals:
        """Return the quadratic form m^T H conj(m) of a Hermitian H, (x, y, z).

        Args:
            weighted: `nodes` @ H, with H taken through `in_channels`.
        """
        nodes = self.nodes.astype(weighted.dtype, copy=False)
        return self.grid.oriented(real_dot(weighted, nodes))

    def lag_form(self, weighted: Complexes, lags: tuple[int, ...]) -> Reals:
        """Return Re sum_k exp(2 pi i lags[k] r) m^T H_k conj(m), (x, y, z).

        r is the voxel's position along the inner axis, as a fraction of the field of view.

        Args:
            weighted: `nodes` @ H_k, (x, outer, node, k, channel).
            lags: The frequency of each term along the inner axis, in lines.
        """
        waves = phasors(self.grid.inner.positions, np.array(lags)).astype(weighted.dtype)
        products = (weighted @ self.nodes.conj()[..., None])[..., 0]
        return self.grid.oriented((products * waves).real.sum(axis=-1))


@lru_cache(8)
def _lag_factors(
    interpolation: LinearInterpolation, axis: Axis, lags: tuple[int, ...], dtype: np.dtype[Any]
) -> list[Reals]:
    """Return, for each run of voxels, the matrix from the nodes' products to `lag_form`.

    It is (node * lag * node * 2, voxel), and acts on the real and imaginary part of each product.
    """
    waves = phasors(axis.positions, -np.array(lags))
    matrices = []
    for run in interpolation.runs:
        left_shares = run.shares[:, :, None, None] * waves[run.voxels, None, :, None]
        factors = (left_shares * run.shares[:, None, None]).astype(dtype)
        matrices.append(as_real(factors.reshape(len(factors), -1)).T)
    return matrices


@dataclass(frozen=True, eq=False)
class InterpolatedSlab:
    """m on some x planes, as a linear interpolation of a few vectors along the inner axis.

        m[x, outer, i] = scale[x, outer, i] * projection[x] @ (`nodes`, interpolated at i)

    A quadratic form in m then follows exactly from the products of neighbouring nodes. The methods
    mean what those of `VoxelSlab` do, but spectra and forms have channels in place of coils.

    Attributes:
        grid: The output grid.
        nodes: (x, outer, node, channel), contiguous.
        interpolation: From the nodes to the voxels of the inner axis.
        scale: (x, outer, inner).
        projection: From the coils to the channels, (x, coil, channel).
    """

    grid: Grid
    nodes: Complexes
    interpolation: LinearInterpolation
    scale: Complexes
    projection: Complexes

    @classmethod
    def joined(cls, parts: Sequence["InterpolatedSlab"]) -> "InterpolatedSlab":
        """Return the slab of the planes of several slabs, one after the other."""
        return replace(
            parts[0],
            nodes=np.concatenate([part.nodes for part in parts]),
            scale=np.concatenate([part.scale for part in parts]),
            projection=np.concatenate([part.projection for part in parts]),
        )

    def on_planes(self, planes: slice) -> "InterpolatedSlab":
        """Return some of its planes, without copying them."""
        nodes, scale, projection = self.nodes[planes], self.scale[planes], self.projection[planes]
        return InterpolatedSlab(self.grid, nodes, self.interpolation, scale, projection)

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        on_coils = self.nodes @ self.projection[:, None].swapaxes(2, 3)
        return self.grid.oriented(self.interpolation.of(on_coils) * self.scale[..., None])

    def combine(self, spectra: Complexes) -> Complexes:
        """Return the (x, y, z) image of spectra that are on the channels, and overwrite them."""
        return self._combine_channels(self.grid.oriented(coil_images(spectra, self.grid)))

    def combine_images(self, images: Complexes) -> Complexes:
        """Return the (x, y, z) image of (x, y, z, coil) images."""
        return self._combine_channels(self.grid.oriented(images) @ self.projection[:, None])

    def in_channels(self, matrices: Complexes) -> Complexes:
        """Turn the matrices of quadratic forms in m into those of forms in the nodes.

        Args:
            matrices: (x or 1, n, coil, k, coil), which holds n times k matrices for each plane.

        Returns:
            (x, n, channel, k, channel).
        """
        _, count, coils, lags, _ = matrices.shape
        projection = self.projection.astype(matrices.dtype, copy=False)
        right = matrices.reshape(len(matrices), -1, coils) @ projection.conj()
        both = projection[:, None].swapaxes(2, 3) @ right.reshape(len(right), count, coils, -1)
        return both.reshape(*both.shape[:3], lags, -1)

    def form(self, weighted: Complexes) -> Reals:
        """Return m^T H conj(m), (x, y, z). See `VoxelSlab.form`."""
        nodes = self.nodes.astype(weighted.dtype, copy=False)
        at_nodes = real_dot(weighted, nodes)
        between_nodes = real_dot(weighted[:, :, :-1], nodes[:, :, 1:])
        total = self.interpolation.hermitian_form(at_nodes, between_nodes)
        return self.grid.oriented(total * abs(self.scale) ** 2)

    def lag_form(self, weighted: Complexes, lags: tuple[int, ...]) -> Reals:
        """Return Re sum_k exp(2 pi i lags[k] r) m^T H_k conj(m). See `VoxelSlab.lag_form`."""
        planes, outer, _, _, channels = weighted.shape
        conjugate = self.nodes.conj().swapaxes(2, 3)
        total = np.empty(self.scale.shape, weighted.real.dtype)
        rows = total.reshape(planes * outer, -1)
        run_factors = _lag_factors(self.interpolation, self.grid.inner, lags, weighted.dtype)
        for run, factors in zip(self.interpolation.runs, run_factors, strict=True):
            left = weighted[:, :, run.nodes].reshape(planes, outer, -1, channels)
            products = left @ conjugate[..., run.nodes]
            np.matmul(as_real(products).reshape(len(rows), -1), factors, out=rows[:, run.voxels])
        return self.grid.oriented(total * abs(self.scale) ** 2)

    def _combine_channels(self, images: Complexes) -> Complexes:
        """Return the (x, y, z) image of (x, outer, inner, channel) images."""
        terms = self.interpolation.of(self.nodes).astype(images.dtype, copy=False)
        terms *= images  # With the product below, twice as quick as einsum.
        channels = terms.shape[-1]
        total = terms.reshape(-1, channels) @ np.ones(channels, terms.dtype)
        return self.grid.oriented(total.reshape(self.scale.shape) * self.scale)


Slab = VoxelSlab | InterpolatedSlab
