"""The noise's second moments within a voxel: between coils, and between real and imaginary part.

The Python API's noise statistics use these. They go beyond the maps by the pseudo-covariance, which
is zero except on the few x planes that `noncircular_planes` lists.
"""

import numpy as np

from exact_grappa.common.limits import MAX_ARRAY_BYTES, check_limit
from exact_grappa.core.arrays import Complexes, Ints, Reals, phasors
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import plane_factors
from exact_grappa.core.propagation.lags import lag_matrices
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.pseudo import noncircular_planes, pseudo_forms, pseudo_rows


def coil_moments(model: Model, z: Ints, y: Ints, x: Ints) -> tuple[Complexes, Complexes]:
    """Return the covariance and the pseudo-covariance of the noise n in the coil images.

    `z`, `y` and `x` list voxel indices along each axis, and every combination of them is evaluated.

    Returns:
        E[n n^H] and E[n n^T], each (z, y, x, coil, coil) complex128.
    """
    size = 16 * len(z) * len(y) * len(x) * model.coils**2
    check_limit("the result's size in bytes", size, MAX_ARRAY_BYTES, "ask for fewer voxels")
    grid, lags = model.grid, lag_matrices(model)
    z_waves = lags.level * phasors(grid.z.positions[z], lags.z)
    noncircular = noncircular_planes(model)
    covariance = np.empty((len(z), len(y), len(x), model.coils, model.coils), complex)
    pseudo = np.zeros(covariance.shape, complex)
    for index, plane in enumerate(x.tolist()):
        by_z_lag = lags.at(grid.x.positions[[plane]], grid.y.positions[y])[0]
        covariance[:, :, index] = np.tensordot(z_waves, by_z_lag, (1, 1))
        if plane in noncircular:
            for rows, values in pseudo_rows(model, plane):
                pseudo[:, :, index, rows] = values[y, z[:, None]]
    factors = plane_factors(model)[x, None, None]
    covariance *= factors
    pseudo *= factors
    return covariance, pseudo


def part_moments(model: Model) -> tuple[Reals, Reals, Reals]:
    """Return the variance of the image's real part, that of its imaginary part, and the covariance.

    With the variance v = E|n|^2 and the pseudo-variance p = E[n^2], these are (v + Re p) / 2,
    (v - Re p) / 2 and Im p / 2. Each is (z, y, x). A homodyne image has no imaginary part.
    """
    real = exact_maps(model).noise.astype(float) ** 2
    imaginary = np.zeros(real.shape) if model.homodyne else real.copy()
    covariance = np.zeros(real.shape)
    for plane in noncircular_planes(model):
        m = model.combination.slab(model.grid, slice(plane, plane + 1)).vectors()[0]
        form, _ = pseudo_forms(model, plane, m)
        half_pseudo_variance = form.T * plane_factors(model)[plane] / 2
        real[..., plane] += half_pseudo_variance.real
        imaginary[..., plane] -= half_pseudo_variance.real
        covariance[..., plane] = half_pseudo_variance.imag
    return np.maximum(real, 0), np.maximum(imaginary, 0), covariance
