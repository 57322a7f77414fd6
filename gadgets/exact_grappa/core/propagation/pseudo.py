"""The pseudo-covariance Q(r) = E[n n^T] of the noise in the coil images, for full readouts.

Q is zero unless the caller gives a pseudo-covariance C of the samples, as for noise whose real and
imaginary parts differ. g does not depend on it. With the symbols of `lags`,

    Q(r) = (1 / N) sum_c v_c sum_{d, d'} F_c(d) C F_c(d')^T exp(2 pi i (2 c + d + d').r)

The phase of the line c doubles here, whereas it cancels in the covariance. So Q is no short series,
and takes an FFT of the whole plane. Along the readout, the doubled phase pairs each plane x with
-x. Q is therefore zero except on the planes that are their own mirror image, and those that a
readout filter mixes with them. These are called the noncircular planes.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, distinct_rows
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.entries import KEPT_LINE

_BLOCK_BYTES = 2**27
"""Bounds the rows of Q that are held at once. All of Q has a coil matrix for each voxel."""
_NEGLIGIBLE_PAIRING = 1e-6
"""A plane that is paired with itself by less counts as circular. The maps are float32, so its Q
would be lost in their rounding."""


def mirror_planes(planes: int) -> Ints:
    """Return the index of the plane -x for each plane x of a readout with so many, (x,)."""
    return (planes // 2 - centred(planes)) % planes


def plane_pairing(model: Model) -> Reals:
    """Return the pseudo-correlation of a line's noise between the planes, (x, x).

    It is E[n(x) n(x')^T] in units of C, divided by both planes' relative standard deviations.
    Without a readout filter it is 1 for x' = -x and 0 elsewhere. A filter spreads that peak.
    """
    mirror = mirror_planes(model.grid.planes)
    mixing = model.readout_mixing()
    if mixing is None:
        return np.eye(len(mirror))[mirror]
    mixing /= np.sqrt(model.plane_variance)[:, None]
    return mixing @ mixing[:, mirror].T


def noncircular_planes(model: Model) -> list[int]:
    """Return the indices of the x planes outside which Q is 0."""
    if model.pseudo_covariance is None:
        return []
    return np.flatnonzero(abs(plane_pairing(model).diagonal()) > _NEGLIGIBLE_PAIRING).tolist()


def _kernel_pairs(model: Model) -> tuple[Ints, "scipy.sparse.csc_matrix"]:
    """Return the pairs of kernels that share a source line, and their terms in Q.

    Returns:
        The kernels of each pair, (pair, 2), and the sum of v_c / N that the pair has at each
        frequency 2 c + d + d' of the padded and flattened (z, y) matrix, (frequency, pair).
    """
    import scipy.sparse  # Few scans pay for this import.

    links, mask, grid = model.links, model.sampling.mask, model.grid
    kept_lines = np.argwhere(links.kept(mask))
    kernels = np.concatenate([links.kernel, np.full(len(kept_lines), KEPT_LINE)])
    targets = np.vstack([links.target, kept_lines]) - np.array(mask.shape) // 2
    sources, deviation = model.noise_feeds(kept_lines)
    feeds = scipy.sparse.csr_matrix((deviation, (np.arange(len(sources)), sources)))
    shared = (feeds @ feeds.T).tocoo()  # (link, link)
    pairs, pair_labels = distinct_rows(np.column_stack([kernels[shared.row], kernels[shared.col]]))
    kz, ky = ((targets[shared.row] + targets[shared.col]) % (grid.z.padded, grid.y.padded)).T
    frequency = kz * grid.y.padded + ky
    shape = grid.z.padded * grid.y.padded, len(pairs)
    return pairs, scipy.sparse.csc_matrix((shared.data, (frequency, pair_labels)), shape)


def pseudo_rows(model: Model, plane: int) -> Iterator[tuple[slice, Complexes]]:
    """Compute Q on a noncircular x plane, a few rows of the coil matrix at a time.

    The model's `plane_variance` is left out, as in the covariance's series.

    Yields:
        The rows, and their values, (y, z, row, coil) complex128.
    """
    grid, coils = model.grid, model.coils
    pairs, pair_variances = _kernel_pairs(model)
    frequencies = pair_variances.shape[0]
    tap_phases = model.links.tap_phases(grid.x.positions[[plane]])[0]
    in_plane = np.einsum("t,ktoi->koi", tap_phases, model.links.weights)
    kernels = np.concatenate([in_plane, [np.eye(coils)]])  # KEPT_LINE indexes the last.
    z = centred(grid.z.size) % grid.z.padded
    y = centred(grid.y.size) % grid.y.padded
    pseudo_covariance = model.pseudo_covariance * plane_pairing(model)[plane, plane]
    for rows in slabs(coils, frequencies * coils * 16, _BLOCK_BYTES):
        left = kernels[:, rows] @ pseudo_covariance
        spectrum = np.zeros((frequencies, left[0].size), complex)
        for run in slabs(len(pairs), kernels[0].nbytes, _BLOCK_BYTES):
            first, second = pairs[run].T
            products = left[first] @ kernels[second].swapaxes(1, 2)
            spectrum += pair_variances[:, run] @ products.reshape(len(products), -1)
        by_frequency = spectrum.reshape(grid.z.padded, grid.y.padded, -1, coils)
        values = scipy.fft.ifft2(by_frequency, axes=(0, 1), norm="forward", overwrite_x=True)
        yield rows, values[z, y[:, None]]


def pseudo_forms(model: Model, plane: int, m: Complexes) -> tuple[Complexes, Reals]:
    """Return the pseudo-variance m^T Q m and the squared norm |Q|_F^2, each (y, z).

    Args:
        model: A model with a pseudo-covariance. Its `plane_variance` is left out.
        plane: The index of a noncircular x plane.
        m: The combination on that plane, (y, z, coil).
    """
    form = np.zeros(m.shape[:2], complex)
    squared_norm = np.zeros(m.shape[:2])
    for rows, values in pseudo_rows(model, plane):
        form += (m[:, :, None, rows] @ values @ m[..., None])[..., 0, 0]
        squared_norm += (abs(values) ** 2).sum(axis=(2, 3))
    return form, squared_norm
