"""The coil images' pseudo-covariance, Q(r) = E[a a^T], for full readouts.

    Q(r) = (1 / N) sum_c v_c sum_{d, d'} F_c(d) C F_c(d')^T exp(2 pi i (2 c + d + d').r)

The phase of the line c doubles where the covariance's cancels, so Q is not of low order. Along
the readout, the doubled phase leaves only the planes that are their own mirror image, and those
that a filter mixes with them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Complexes, Ints, Reals, centred, distinct_rows
from exact_grappa.core.grappa.model import Model

_BLOCK_BYTES = 2**27
_NEGLIGIBLE = 1e-6


def mirrored(planes: int) -> Ints:
    """Return the index of -x for each plane x. The noise of these two is tied by C."""
    return (planes // 2 - centred(planes)) % planes


def plane_pairing(model: Model) -> Reals:
    """Return E[n(x) n(x')] of a line over C, and over both planes' deviations, (x, x).

    A filter along the readout spreads it from each plane's mirror image to the planes nearby.
    """
    mirror = mirrored(model.grid.planes)
    mixing = model.readout_mixing()
    if mixing is None:
        return np.eye(len(mirror))[mirror]
    mixing /= np.sqrt(model.plane_variance)[:, None]
    return mixing @ mixing[:, mirror].T


def noncircular_planes(model: Model) -> list[int]:
    """Return the planes outside which Q is 0."""
    if model.pseudo_covariance is None:
        return []
    return np.flatnonzero(abs(plane_pairing(model).diagonal()) > _NEGLIGIBLE).tolist()


def _kernel_pairs(model: Model) -> tuple[Ints, "scipy.sparse.csc_matrix"]:
    """Return the (pair, 2) kernels that share a source, and their (frequency, pair) weights."""
    import scipy.sparse  # Few scans pay for this import.

    links, mask, grid = model.links, model.sampling.mask, model.grid
    kept = np.argwhere(links.kept(mask))
    kernels = np.concatenate([links.kernel, np.full(len(kept), -1)])
    targets = np.vstack([links.target, kept]) - np.array(mask.shape) // 2
    sources, deviation = model.feeds(kept)
    feeds = scipy.sparse.csr_matrix((deviation, (np.arange(len(sources)), sources)))
    shared = (feeds @ feeds.T).tocoo()
    pairs, pair = distinct_rows(np.column_stack([kernels[shared.row], kernels[shared.col]]))
    z, y = ((targets[shared.row] + targets[shared.col]) % (grid.z.padded, grid.y.padded)).T
    shape = grid.z.padded * grid.y.padded, len(pairs)
    return pairs, scipy.sparse.csc_matrix((shared.data, (z * grid.y.padded + y, pair)), shape)


def pseudo_rows(model: Model, plane: int) -> Iterator[tuple[slice, Complexes]]:
    """Yield Q on a noncircular plane, a few rows at a time: (y, z, row, coil) complex128."""
    grid, coils = model.grid, model.coils
    pairs, counts = _kernel_pairs(model)
    taps = model.links.tap_phases(grid.x.positions[[plane]])[0]
    # The identity comes last, where the kernel -1 finds it.
    weights = np.concatenate([np.einsum("t,ktoi->koi", taps, model.links.weights), [np.eye(coils)]])
    z, y = (centred(axis.size) % axis.padded for axis in (grid.z, grid.y))
    pseudo = model.pseudo_covariance * plane_pairing(model)[plane, plane]
    for rows in slabs(coils, counts.shape[0] * coils * 16, _BLOCK_BYTES):
        left = weights[:, rows] @ pseudo
        spectrum = np.zeros((counts.shape[0], left[0].size), complex)
        for run in slabs(len(pairs), weights[0].nbytes, _BLOCK_BYTES):
            products = left[pairs[run, 0]] @ weights[pairs[run, 1]].swapaxes(1, 2)
            spectrum += counts[:, run] @ products.reshape(len(products), -1)
        by_frequency = spectrum.reshape(grid.z.padded, grid.y.padded, -1, coils)
        values = scipy.fft.ifft2(by_frequency, axes=(0, 1), norm="forward", overwrite_x=True)
        yield rows, values[z, y[:, None]]


def pseudo_forms(model: Model, plane: int, m: Complexes) -> tuple[Complexes, Reals]:
    """Return m^T Q m and |Q|_F^2, each (y, z), for (y, z, coil) `m` on a noncircular plane."""
    form, norm = np.zeros(m.shape[:2], complex), np.zeros(m.shape[:2])
    for rows, values in pseudo_rows(model, plane):
        form += (m[:, :, None, rows] @ values @ m[..., None])[..., 0, 0]
        norm += (abs(values) ** 2).sum(axis=(2, 3))
    return form, norm
