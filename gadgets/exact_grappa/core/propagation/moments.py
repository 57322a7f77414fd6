"""The noise's second moments within a voxel: between coils, and between real and imaginary part."""

import numpy as np

from exact_grappa.common.limits import MAX_ARRAY_BYTES, check_limit
from exact_grappa.core.arrays import Complexes, Ints, Reals, phasors
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import plane_factors
from exact_grappa.core.propagation.lags import lag_matrices
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.pseudo import noncircular_planes, pseudo_forms, pseudo_rows


def coil_moments(model: Model, z: Ints, y: Ints, x: Ints) -> tuple[Complexes, Complexes]:
    """Return E[a a^H] and E[a a^T] of the coil images at some indices, (z, y, x, coil, coil)."""
    size = 16 * len(z) * len(y) * len(x) * model.coils**2
    check_limit("the result's size in bytes", size, MAX_ARRAY_BYTES, "ask for fewer voxels")
    grid, lags = model.grid, lag_matrices(model)
    waves = lags.level * phasors(grid.z.positions[z], lags.z)
    covariance = np.empty((len(z), len(y), len(x), model.coils, model.coils), complex)
    pseudo = np.zeros(covariance.shape, complex)
    for index, plane in enumerate(x.tolist()):
        by_lag = lags.at(grid.x.positions[[plane]], grid.y.positions[y])[0]
        covariance[:, :, index] = np.tensordot(waves, by_lag, (1, 1))
        if plane in noncircular_planes(model):
            for rows, values in pseudo_rows(model, plane):
                pseudo[:, :, index, rows] = values[y, z[:, None]]
    factors = plane_factors(model)[x, None, None]
    covariance *= factors
    pseudo *= factors
    return covariance, pseudo


def part_moments(model: Model) -> tuple[Reals, Reals, Reals]:
    """Return the variance of the real part, that of the imaginary part, and their covariance."""
    real = exact_maps(model).noise.astype(float) ** 2
    imaginary, covariance = real * (not model.homodyne), np.zeros(real.shape)
    for plane in noncircular_planes(model):
        m = model.combination.slab(model.grid, slice(plane, plane + 1)).vectors()[0]
        half = pseudo_forms(model, plane, m)[0].T * plane_factors(model)[plane] / 2
        real[..., plane] += half.real
        imaginary[..., plane] -= half.real
        covariance[..., plane] = half.imag
    return np.maximum(real, 0), np.maximum(imaginary, 0), covariance
