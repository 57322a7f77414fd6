"""Coil combinations. A linear one hands out m(r) slab by slab, with its quadratic forms.

Along the grid's inner axis, m is a scalar times a linear interpolation of a few vectors. A
quadratic form in m then follows exactly from the products of neighbouring vectors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from exact_grappa.core.arrays import Complexes, Reals, as_real, phasors, real_dot, unit_phase
from exact_grappa.core.coils.interpolation import LinearInterpolation
from exact_grappa.core.kspace.grid import Axis, Grid


def coil_images(spectra: Complexes, grid: Grid) -> Complexes:
    """Return (x, y, z, coil) from (x, outer, frequency, coil) `spectra`, which it overwrites.

    Their inner axis is in the FFT's own order, and the wanted voxels come first.
    """
    images = scipy.fft.ifft(spectra, axis=2, norm="forward", overwrite_x=True)
    return grid.oriented(images[:, :, : grid.inner.size])


@dataclass(frozen=True, eq=False)
class VoxelSlab:
    """m on some x planes, given for each voxel."""

    grid: Grid
    nodes: Complexes
    """(x, outer, inner, coil), contiguous."""

    @classmethod
    def of(cls, grid: Grid, vectors: Complexes) -> "VoxelSlab":
        """Take m, (x, y, z, coil)."""
        return cls(grid, np.ascontiguousarray(grid.oriented(vectors)))

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        return self.grid.oriented(self.nodes)

    def combine(self, spectra: Complexes) -> Complexes:
        """Return the (x, y, z) image of `spectra`, as `coil_images` takes them."""
        return self.of_coils(coil_images(spectra, self.grid))

    def of_coils(self, images: Complexes) -> Complexes:
        """Return the (x, y, z) image of (x, y, z, coil) images."""
        return np.einsum("xyzl,xyzl->xyz", self.vectors(), images)

    def in_channels(self, matrices: Complexes) -> Complexes:
        """Return the matrices of forms as they are: the channels are the coils."""
        return matrices

    def form(self, weighted: Complexes) -> Reals:
        """Return m^T H conj(m), (x, y, z), from `weighted` = nodes @ H, for a Hermitian H."""
        return self.grid.oriented(real_dot(weighted, self.nodes.astype(weighted.dtype, copy=False)))

    def lag_form(self, weighted: Complexes, lags: tuple[int, ...]) -> Reals:
        """Return Re sum_k exp(2 pi i lags[k] inner) m^T H_k conj(m), (x, y, z).

        `weighted` is nodes @ H_k, (x, outer, node, k, coil).
        """
        waves = phasors(self.grid.inner.positions, np.array(lags)).astype(weighted.dtype)
        products = (weighted @ self.nodes.conj()[..., None])[..., 0]
        return self.grid.oriented((products * waves).real.sum(axis=-1))


@lru_cache(8)
def _lag_factors(
    interpolation: LinearInterpolation, axis: Axis, lags: tuple[int, ...], dtype: np.dtype[Any]
) -> list[Reals]:
    """Return each run's factors, (node * lag * node * 2, voxel), of the real pairs of products."""
    waves, factors = phasors(axis.positions, -np.array(lags)), []
    for run in interpolation.runs:
        turned = run.shares[:, :, None, None] * waves[run.voxels, None, :, None]
        both = (turned * run.shares[:, None, None]).astype(dtype)
        factors.append(as_real(both.reshape(len(both), -1)).T)
    return factors


@dataclass(frozen=True, eq=False)
class InterpolatedSlab:
    """m[x, outer, i] = scale[x, outer, i] * projection[x] @ (the `nodes`, interpolated at i).

    Its methods are those of `VoxelSlab`. Spectra and forms are in its channels.
    """

    grid: Grid
    nodes: Complexes
    """(x, outer, node, channel), contiguous."""
    interpolation: LinearInterpolation
    magnitude: Reals
    """(x, outer, inner): the size of the scale."""
    phase_nodes: Complexes
    """(x, outer, node): the scale has the phase of their interpolation."""
    projection: Complexes
    """(x, coil, channel)."""

    def _scale(self) -> Complexes:
        """The maps need only the magnitude, so the phase is evaluated on demand."""
        scale = unit_phase(np.tensordot(self.phase_nodes, self.interpolation.matrix.T, 1))
        scale *= self.magnitude
        return scale

    def vectors(self) -> Complexes:
        """Return m, (x, y, z, coil)."""
        values = self.interpolation.of(self.nodes @ self.projection[:, None].swapaxes(2, 3))
        return self.grid.oriented(values * self._scale()[..., None])

    def combine(self, spectra: Complexes) -> Complexes:
        """Return the (x, y, z) image of `spectra`, as `coil_images` takes them."""
        return self._of_channels(self.grid.oriented(coil_images(spectra, self.grid)))

    def of_coils(self, images: Complexes) -> Complexes:
        """Return the (x, y, z) image of (x, y, z, coil) images."""
        return self._of_channels(self.grid.oriented(images) @ self.projection[:, None])

    def _of_channels(self, images: Complexes) -> Complexes:
        terms = self.interpolation.of(self.nodes).astype(images.dtype, copy=False)
        terms *= images  # Twice as quick as einsum.
        total = terms.reshape(-1, terms.shape[-1]) @ np.ones(terms.shape[-1], terms.dtype)
        return self.grid.oriented(total.reshape(self.magnitude.shape) * self._scale())

    def in_channels(self, matrices: Complexes) -> Complexes:
        """Turn the (x or 1, n, coil, k, coil) matrices of forms in m into those in the nodes."""
        _, count, coils, lags, _ = matrices.shape
        projection = self.projection.astype(matrices.dtype, copy=False)
        right = matrices.reshape(len(matrices), -1, coils) @ projection.conj()
        both = projection[:, None].swapaxes(2, 3) @ right.reshape(len(right), count, coils, -1)
        return both.reshape(*both.shape[:3], lags, -1)

    def form(self, weighted: Complexes) -> Reals:
        """Return m^T H conj(m), (x, y, z)."""
        nodes = self.nodes.astype(weighted.dtype, copy=False)
        same, adjacent = real_dot(weighted, nodes), real_dot(weighted[:, :, :-1], nodes[:, :, 1:])
        total = self.interpolation.hermitian_form(same, adjacent)
        return self.grid.oriented(total * self.magnitude**2)

    def lag_form(self, weighted: Complexes, lags: tuple[int, ...]) -> Reals:
        """Return Re sum_k exp(2 pi i lags[k] inner) m^T H_k conj(m), (x, y, z)."""
        x, outer, _, _, coils = weighted.shape
        conjugate = self.nodes.conj().swapaxes(2, 3)
        total = np.empty(self.magnitude.shape, weighted.real.dtype)
        rows = total.reshape(x * outer, -1)
        by_run = _lag_factors(self.interpolation, self.grid.inner, lags, weighted.dtype)
        for run, factors in zip(self.interpolation.runs, by_run, strict=True):
            near = weighted[:, :, run.nodes].reshape(x, outer, -1, coils)
            pairs = near @ conjugate[..., run.nodes]
            np.matmul(as_real(pairs).reshape(len(rows), -1), factors, out=rows[:, run.voxels])
        return self.grid.oriented(total * self.magnitude**2)


Slab = VoxelSlab | InterpolatedSlab


class Combination(ABC):
    """A way to make one image of the coil images. Each kind has a module in this folder."""

    linear: ClassVar[bool] = True
    """Whether the image is the sum over coils of a fixed m times the coil image, no conjugate."""
    adaptive: ClassVar[bool] = False
    """Whether m was fitted to the covariance, so that a short prescan biases its maps."""

    @property
    def projection(self) -> Complexes | None:
        """(x node, coil, channel): what `combine` wants done to the coils first, if anything."""
        return None

    @abstractmethod
    def slab(self, grid: Grid, planes: slice) -> Slab:
        """Return m on some x planes of the output grid."""

    def combine(self, spectra: Complexes, grid: Grid, planes: slice) -> NDArray[Any]:
        """Return the (x, y, z) image on some planes. It may overwrite their `spectra`."""
        return self.slab(grid, planes).combine(spectra)


@dataclass(frozen=True, eq=False)
class VoxelCombination(Combination):
    """A combination given as an array."""

    values: Complexes
    """(coil, z, y, x), perhaps a broadcast view."""

    def slab(self, grid: Grid, planes: slice) -> VoxelSlab:
        """Return m on some x planes."""
        return VoxelSlab.of(grid, self.values[..., planes].T)
