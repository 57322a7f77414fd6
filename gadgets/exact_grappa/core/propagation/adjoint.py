"""The noise between voxels, and in the sum over a region, by running the reconstruction backwards.

A weighted sum of voxels, T, is a linear function of the noise n_c(x) of the acquired lines c in
the planes x:

    T = sum over c and x of h_c(x)^T n_c(x)

The transposed reconstruction of the voxels' weights gives the response h, and h gives every second
moment that involves T. The Python API's noise statistics use this. The covariance is taken as
known, so there is no correction for a short noise prescan.
"""

import numpy as np
import scipy.fft

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, indices_by_label
from exact_grappa.core.grappa.filler import Filler, channel_filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.pseudo import mirror_planes, plane_pairing

_SLAB_BYTES = 2**25
"""The k-space that a thread holds at once. Each slab loops over all the kernels, so these slabs are
thicker than the cache would suggest."""


def _line_variance(model: Model) -> Reals:
    """Return the relative noise variance of each acquired line, (line, 1)."""
    return model.sampling.variance[model.sampling.mask][:, None]


def _transposed_image(model: Model, weights: Complexes, planes: Ints) -> Complexes:
    """Undo the combination and the FFT, giving (plane, ky, kz, coil) in the FFT's own order."""
    grid, line_count = model.grid, model.sampling.mask.size
    y = centred(grid.y.size) % grid.y.padded
    z = centred(grid.z.size) % grid.z.padded
    images = np.zeros((len(planes), grid.y.padded, grid.z.padded, model.coils), complex)
    for image, plane in zip(images, planes.tolist(), strict=True):
        m = model.combination.slab(grid, slice(plane, plane + 1)).vectors()[0]
        image[y[:, None], z] = m * weights[..., plane].T[..., None] / np.sqrt(line_count)
    return scipy.fft.ifft2(images, axes=(1, 2), norm="forward", overwrite_x=True)


def _response(model: Model, weights: Complexes, planes: Ints) -> Complexes:
    """Return h for (z, y, x) weights on some planes, (plane, acquired line, coil) complex128.

    It includes the noise profile along x, and so acts on noise of one size in every plane.
    """
    grid, links, mask = model.grid, model.links, model.sampling.mask
    kspace = _transposed_image(model, weights, planes)

    def filled_response(positions: Ints) -> Complexes:
        """Return the response to the lines at some positions, as they are after filling."""
        kz, ky = (positions - np.array(mask.shape) // 2).T
        values = kspace[:, ky % grid.y.padded, kz % grid.z.padded]
        if model.line_weights is not None:
            values *= model.line_weights[tuple(positions.T)][:, None]
        return values

    # An acquired line reaches T directly, unless it is rewritten, and through each of its links.
    response = filled_response(np.argwhere(mask))
    response[:, ~links.kept(mask)[mask]] = 0
    line_index = np.cumsum(mask).reshape(mask.shape) - 1
    tap_phases = links.tap_phases(grid.x.positions[planes])
    for same_kernel in indices_by_label(links.kernel):
        kernel = np.tensordot(tap_phases, links.weights[links.kernel[same_kernel[0]]], 1)
        sources = line_index[tuple(links.source[same_kernel].T)]
        through_links = filled_response(links.target[same_kernel]) @ kernel
        np.add.at(response.swapaxes(0, 1), sources, through_links.swapaxes(0, 1))
    return response * np.sqrt(model.plane_variance[planes, None, None])


def _correlated_moments(model: Model, response: Complexes, planes: Ints) -> tuple[float, complex]:
    """Return E|T|^2 and E[T^2] from h on some planes, where noise is correlated along x."""
    assert model.plane_correlation is not None
    scaled = _line_variance(model) * response
    positions = np.argwhere(model.sampling.mask)
    correlated = model.plane_correlation.applied(response.conj(), positions, planes)[planes]
    variance = float((scaled @ model.covariance * correlated).sum().real)
    if model.pseudo_covariance is None:
        return variance, 0
    paired = np.tensordot(plane_pairing(model)[np.ix_(planes, planes)], response, 1)
    return variance, complex((scaled @ model.pseudo_covariance * paired).sum())


def _independent_moments(model: Model, weights: Complexes, planes: Ints) -> tuple[float, complex]:
    """Return what some planes add to E|T|^2 and E[T^2], where noise is uncorrelated along x."""
    response = _response(model, weights, planes)
    line_variance = _line_variance(model)
    variance = float(np.vdot(response, line_variance * response @ model.covariance).real)
    if model.pseudo_covariance is None:
        return variance, 0
    partner = _response(model, weights, mirror_planes(model.grid.planes)[planes])
    return variance, complex((line_variance * response @ model.pseudo_covariance * partner).sum())


def sum_moments(model: Model, weights: Complexes) -> tuple[float, complex]:
    """Return the variance E|T|^2 and the pseudo-variance E[T^2] of a weighted sum of voxels.

    Args:
        model: A model with a linear combination.
        weights: The factor of each voxel in the sum T, (z, y, x).
    """
    grid = model.grid
    planes = np.flatnonzero(weights.any(axis=(0, 1)))
    plane_bytes = grid.y.padded * grid.z.padded * model.coils * 16
    runs = [planes[run] for run in slabs(len(planes), plane_bytes, _SLAB_BYTES)]
    if model.plane_correlation is not None and len(planes):
        responses = in_parallel("region", lambda run: _response(model, weights, run), runs)
        return _correlated_moments(model, np.concatenate(list(responses)), planes)
    moments = in_parallel("region", lambda run: _independent_moments(model, weights, run), runs)
    variances, pseudo_variances = np.reshape(list(moments), (-1, 2)).T
    return float(variances.sum().real), complex(pseudo_variances.sum())


def _plane_image(model: Model, filler: Filler, samples: Complexes, plane: int) -> Complexes:
    """Reconstruct (acquired line, coil) samples in one plane, (z, y) complex128."""
    # The samples have the size of variances, which can leave float32's range.
    peak = abs(samples).max() if samples.any() else 1
    scaled = (samples / peak).astype(np.complex64)
    in_every_plane = np.broadcast_to(scaled, (model.grid.planes, *samples.shape))
    lines = Lines(np.argwhere(model.sampling.mask), (in_every_plane,))
    planes = slice(plane, plane + 1)
    spectra = filler.spectra(lines, planes, model.line_weights)
    return model.combination.combine(spectra, model.grid, planes)[0].T.astype(complex) * peak


def voxel_moments(model: Model, voxel: tuple[int, int, int]) -> tuple[Complexes, Complexes]:
    """Return the covariance and the pseudo-covariance of one voxel's noise with every voxel's.

    The covariance of each acquired sample with the voxel follows from h. Reconstructing those
    covariances, as if they were samples, gives the covariance of each voxel with it.

    Args:
        model: A model with a linear combination.
        voxel: The (z, y, x) index of the voxel.

    Returns:
        E[n(r) conj(n(voxel))] and E[n(r) n(voxel)] for every r, each (z, y, x) complex128.
    """
    _, _, plane = voxel
    planes = np.array([plane])
    weights = np.zeros(model.shape, complex)
    weights[voxel] = 1
    response = _response(model, weights, planes)[0]
    response *= _line_variance(model)
    filler = channel_filler_for(model)

    with_samples = (response.conj() @ model.covariance.T)[None]
    if model.plane_correlation is not None:
        positions = np.argwhere(model.sampling.mask)
        with_samples = model.plane_correlation.applied(with_samples, positions, planes)
        planes = np.arange(model.grid.planes)
    covariance = np.zeros(model.shape, complex)
    for other, samples in zip(planes.tolist(), with_samples, strict=True):
        covariance[..., other] = _plane_image(model, filler, samples, other)

    pseudo = np.zeros(model.shape, complex)
    if model.pseudo_covariance is not None:
        pairing = plane_pairing(model)[plane]
        samples = response @ model.pseudo_covariance
        for other in np.flatnonzero(pairing).tolist():
            pseudo[..., other] = pairing[other] * _plane_image(model, filler, samples, other)
    deviation = np.sqrt(model.plane_variance)
    return covariance * deviation, pseudo * deviation
