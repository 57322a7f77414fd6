"""The few directions, among many coils, that the signal takes at one x.

Only the coils near a plane see it. The combination is sought among those directions, so the image
and the maps need only that many channels. The weights still read every coil. The bases are aligned
as in geometric coil compression (Zhang et al., MRM 69:571), so that they can be interpolated.
"""

import math

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, mix, real_dot, weakest_power

MOST_LOSS = 5e-3
"""The share of a node's power that may lie outside the subspace."""
FLOOR = 1e-5
"""Power below this share of the peak's is too weak to tell a direction."""
_MOST_NOISE = 1e-4
"""Noise may be lost too, up to this share of the peak's power."""
_LEAST_CHANNELS = 8
_STEP = 4


def _aligned(bases: Complexes) -> Complexes:
    """Turn each of (x node, coil, channel) within its span, to lie closest to the one before."""
    left, _, right = np.linalg.svd(bases[1:].conj().swapaxes(1, 2) @ bases[:-1])
    turn = np.eye(bases.shape[-1])
    for basis, step in zip(bases[1:], left @ right, strict=True):
        basis[:] = basis @ (turn := step @ turn)
    return bases


def signal_subspace(images: Complexes, patch: Reals) -> Complexes:
    """Return orthonormal bases, (x node, coil, channel), of as few channels as the loss allows.

    `images` are prewhitened, (x node, node, coil) complex128. The (x node, x node) `patch` smooths
    along x. Where no channel can be spared, each basis is the identity.
    """
    planes, _, coils = images.shape
    if coils >= _LEAST_CHANNELS + _STEP:
        power = real_dot(images, images)
        peak, noise = power.max() or 1, coils * weakest_power(images)
        allowed = MOST_LOSS * power + np.clip(2 * noise, FLOOR * peak, _MOST_NOISE * peak)
        scaled = images / np.sqrt(allowed)[..., None]
        directions = np.linalg.eigh(mix(patch, scaled.swapaxes(1, 2) @ scaled.conj(), 0))[1]
        # The weakest come first, so this is the worst node's loss for each number left out.
        loss = (abs(scaled @ directions.conj()) ** 2).cumsum(axis=2).max(axis=(0, 1))
        channels = max(_LEAST_CHANNELS, _STEP * math.ceil((loss > 1).sum() / _STEP))
        if channels <= coils - _STEP:
            return _aligned(directions[..., -channels:])
    return np.broadcast_to(np.eye(coils, dtype=complex), (planes, coils, coils))
