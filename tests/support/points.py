"""Point objects, to send through a reconstruction."""

import numpy as np

from .scans import fft


def sampled_voxels(shape, count=8):
    """Return two corners, the centre and some other voxels, as tuples."""
    others = np.random.default_rng(0).integers(shape, size=(count - 3, len(shape)))
    shape = np.array(shape)
    return [tuple(voxel) for voxel in (0 * shape, shape - 1, shape // 2, *others)]


def point_kspace(sensitivity, voxel, shape):
    """Return the (coil, ...) k-space of one voxel that the coils see with `sensitivity`."""
    images = np.zeros((len(sensitivity), *shape), complex)
    images[(..., *voxel)] = sensitivity
    return fft(images, tuple(range(1, images.ndim)))
