"""Find the few directions, among many coils, that the signal takes at each x.

Only the coils near an x plane see it. Walsh's combination is sought among those directions, which
are called channels, so the image and the maps can be computed on the channels alone. This is no
compression of the data: the GRAPPA weights still read every coil.

The bases of neighbouring x are aligned as in geometric coil compression (Zhang et al., MRM 69:571),
so that they can be interpolated. A node is a point of Walsh's coarse grid.
"""

import math

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, apply_along, real_dot, weakest_power

POWER_FLOOR = 1e-5
"""Power below this share of the brightest node's is too weak to tell a direction."""
_MOST_SIGNAL_LOSS = 5e-3
"""The share of a node's power that may lie outside the subspace. It trades SNR for speed."""
_MOST_NOISE_LOSS = 1e-4
"""A node may lose its noise as well, but only up to this share of the brightest node's power.
Otherwise a dim part of the object could be taken for noise."""
_LEAST_CHANNELS = 8
"""No subspace is smaller. Fewer channels would save little time."""
_CHANNEL_STEP = 4
"""A subspace has a multiple of this many channels, and must spare at least as many."""


def _aligned(bases: Complexes) -> Complexes:
    """Rotate each (x node, coil, channel) basis in place, to lie closest to the one before."""
    left, _, right = np.linalg.svd(bases[1:].conj().swapaxes(1, 2) @ bases[:-1])
    rotation = np.eye(bases.shape[-1])
    for basis, step in zip(bases[1:], left @ right, strict=True):
        rotation = step @ rotation
        basis[:] = basis @ rotation
    return bases


def _allowed_loss(images: Complexes) -> Reals:
    """Return the power that each node may have outside the subspace, (x node, node)."""
    power = real_dot(images, images)
    peak = power.max() if power.any() else 1
    noise = images.shape[-1] * weakest_power(images)
    noise_loss = np.clip(2 * noise, POWER_FLOOR * peak, _MOST_NOISE_LOSS * peak)
    return _MOST_SIGNAL_LOSS * power + noise_loss


def signal_subspace(images: Complexes, patch: Reals) -> Complexes:
    """Return orthonormal bases with as few channels as the allowed loss permits.

    Args:
        images: Prewhitened coil images, (x node, node within the plane, coil) complex128.
        patch: The weights with which neighbouring x nodes share their signal, (x node, x node).

    Returns:
        (x node, coil, channel). If too few channels can be spared, each basis is the identity.
    """
    x_nodes, _, coils = images.shape
    identity = np.broadcast_to(np.eye(coils, dtype=complex), (x_nodes, coils, coils))
    if coils < _LEAST_CHANNELS + _CHANNEL_STEP:
        return identity
    scaled = images / np.sqrt(_allowed_loss(images))[..., None]  # A loss of 1 is now the limit.
    _, directions = np.linalg.eigh(apply_along(patch, scaled.swapaxes(1, 2) @ scaled.conj(), 0))
    # The weakest directions come first, so this is the worst node's loss for each number left out.
    loss = (abs(scaled @ directions.conj()) ** 2).cumsum(axis=2).max(axis=(0, 1))
    needed = np.count_nonzero(loss > 1)
    channels = max(_LEAST_CHANNELS, _CHANNEL_STEP * math.ceil(needed / _CHANNEL_STEP))
    if channels > coils - _CHANNEL_STEP:
        return identity
    return _aligned(directions[..., -channels:])
