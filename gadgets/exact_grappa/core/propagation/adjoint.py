"""Noise between voxels, by running the reconstruction backwards.

A weighted sum of voxels, T, is a linear function of the acquired lines: T = sum h_c(x)^T n_c(x).
The transposed reconstruction of the weights gives h, and h gives every moment that involves T.
The covariance is taken as known here.
"""

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import Complexes, Ints, centred, groups
from exact_grappa.core.grappa.filler import channel_filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.pseudo import mirrored, plane_pairing

_SLAB_BYTES = 2**25


def _response(model: Model, weights: Complexes, planes: Ints) -> Complexes:
    """Return h for (z, y, x) weights on some planes, (plane, acquired line, coil) complex128.

    It includes the profile along x, and so acts on noise of one size in every plane.
    """
    grid, links, mask = model.grid, model.links, model.sampling.mask
    y, z = (centred(axis.size) % axis.padded for axis in (grid.y, grid.z))
    spread = np.zeros((len(planes), grid.y.padded, grid.z.padded, model.coils), complex)
    for values, plane in zip(spread, planes.tolist(), strict=True):
        m = model.combination.slab(grid, slice(plane, plane + 1)).vectors()[0]
        values[y[:, None], z] = m * weights[..., plane].T[..., None] / np.sqrt(mask.size)
    spectrum = scipy.fft.ifft2(spread, axes=(1, 2), norm="forward", overwrite_x=True)

    def at(positions: Ints) -> Complexes:
        kz, ky = (positions - np.array(mask.shape) // 2).T
        values = spectrum[:, ky % grid.y.padded, kz % grid.z.padded]
        if model.line_weights is not None:
            values *= model.line_weights[tuple(positions.T)][:, None]
        return values

    response, rows = at(np.argwhere(mask)), np.cumsum(mask).reshape(mask.shape) - 1
    response[:, ~links.kept(mask)[mask]] = 0
    taps = links.tap_phases(grid.x.positions[planes])
    for alike in groups(links.kernel):
        kernel = np.tensordot(taps, links.weights[links.kernel[alike[0]]], 1)
        sources = rows[tuple(links.source[alike].T)]
        shares = at(links.target[alike]) @ kernel
        np.add.at(response.swapaxes(0, 1), sources, shares.swapaxes(0, 1))
    return response * np.sqrt(model.plane_variance[planes, None, None])


def _correlated_moments(model: Model, h: Complexes, planes: Ints) -> tuple[float, complex]:
    """Return `sum_moments` for h on some planes, where a line's noise is correlated along x."""
    assert model.plane_correlation
    mask = model.sampling.mask
    scaled = model.sampling.variance[mask][:, None] * h
    shared = model.plane_correlation.applied(h.conj(), np.argwhere(mask), planes)[planes]
    power = float((scaled @ model.covariance * shared).sum().real)
    if model.pseudo_covariance is None:
        return power, 0
    paired = np.tensordot(plane_pairing(model)[np.ix_(planes, planes)], h, 1)
    return power, complex((scaled @ model.pseudo_covariance * paired).sum())


def sum_moments(model: Model, weights: Complexes) -> tuple[float, complex]:
    """Return E|T|^2 and E[T^2] for the noise T in the image summed with (z, y, x) `weights`."""
    grid, used = model.grid, np.flatnonzero(weights.any(axis=(0, 1)))
    variance = model.sampling.variance[model.sampling.mask][:, None]
    runs = slabs(len(used), grid.y.padded * grid.z.padded * model.coils * 16, _SLAB_BYTES)
    if model.plane_correlation and len(used):
        parts = in_parallel("region", lambda run: _response(model, weights, used[run]), runs)
        return _correlated_moments(model, np.concatenate(list(parts)), used)

    def moments(run: slice) -> tuple[float, complex]:
        h = _response(model, weights, used[run])
        power = float(np.vdot(h, variance * h @ model.covariance).real)
        if model.pseudo_covariance is None:
            return power, 0
        partner = _response(model, weights, mirrored(grid.planes)[used[run]])
        return power, complex((variance * h @ model.pseudo_covariance * partner).sum())

    powers, pseudos = np.reshape(list(in_parallel("region", moments, runs)), (-1, 2)).T
    return float(powers.sum().real), complex(pseudos.sum())


def _plane_image(model: Model, samples: Complexes, plane: int) -> Complexes:
    """Reconstruct (acquired line, coil) samples in one plane, (z, y) complex128."""
    size = abs(samples).max() or 1  # Variances can leave float32's range.
    piece = np.broadcast_to(
        (samples / size).astype(np.complex64), (model.grid.planes, *samples.shape)
    )
    lines, planes = Lines(np.argwhere(model.sampling.mask), (piece,)), slice(plane, plane + 1)
    filler = channel_filler_for(model)
    spectra = filler.spectra(lines, planes, model.line_weights)
    return model.combination.combine(spectra, model.grid, planes)[0].T.astype(complex) * size


def voxel_moments(model: Model, voxel: tuple[int, int, int]) -> tuple[Complexes, Complexes]:
    """Return E[n(r) conj(n(voxel))] and E[n(r) n(voxel)] for every r, each (z, y, x)."""
    weights, covariance, pseudo = (np.zeros(model.shape, complex) for _ in range(3))
    weights[voxel], plane = 1, voxel[2]
    h = _response(model, weights, np.array([plane]))[0]
    h *= model.sampling.variance[model.sampling.mask][:, None]
    shared, planes = (h.conj() @ model.covariance.T)[None], np.array([plane])
    if correlation := model.plane_correlation:
        shared = correlation.applied(shared, np.argwhere(model.sampling.mask), planes)
        planes = np.arange(model.grid.planes)
    for other, samples in zip(planes.tolist(), shared, strict=True):
        covariance[..., other] = _plane_image(model, samples, other)
    if model.pseudo_covariance is not None:
        pairing, paired = plane_pairing(model)[plane], h @ model.pseudo_covariance
        for other in np.flatnonzero(pairing).tolist():
            pseudo[..., other] = pairing[other] * _plane_image(model, paired, other)
    gain = np.sqrt(model.plane_variance)
    return covariance * gain, pseudo * gain
