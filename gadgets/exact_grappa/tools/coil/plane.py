"""Turn a 2D slice into a ky-kz plane, so that it can be accelerated along its readout too.

Coil papers do this, since the slice stands for a plane of a 3D scan. The readout's kx becomes kz,
and the new volume has a single x plane. Its (z, y, x) maps are thus the slice's, transposed.
"""

import numpy as np
import scipy.fft

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.core.covariance.readout_band import acquired_frequencies, acquired_share
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling


def as_plane(kspace: SampledKspace) -> SampledKspace:
    """Return a fully sampled slice with its readout as the second phase-encoding axis.

    The frequencies that an asymmetric echo or zero-padding leaves empty stay outside the support,
    as the lines of partial Fourier do.
    """
    size, band = kspace.grid.planes, kspace.shared_band
    is_acquired = np.zeros(size, bool)
    is_acquired[(acquired_frequencies(size, band) + size // 2) % size] = True
    mask = is_acquired[:, None] & kspace.sampling.mask
    # The noise of a voxel comes from the acquired frequencies alone, so each of them has more.
    variance = mask * kspace.sampling.variance / acquired_share(size, band)

    hybrid = scipy.fft.ifftshift(kspace.lines.slab(slice(None)), axes=0)
    samples = scipy.fft.fftshift(scipy.fft.fft(hybrid, axis=0, norm="ortho"), axes=0)
    kz, ky = np.meshgrid(np.arange(size), kspace.lines.positions[:, 1], indexing="ij")
    positions = np.column_stack([kz.ravel(), ky.ravel()])
    lines = Lines(positions, (samples.reshape(1, len(positions), -1),)).within(mask)
    return SampledKspace(
        lines, Sampling(mask, mask, variance), Grid(kspace.grid.x, kspace.grid.y, 1)
    )
