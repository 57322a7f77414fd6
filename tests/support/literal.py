"""The model file's definition, applied literally with NumPy alone."""

import numpy as np

from .oracle import random_covariance


def centred_ifft(kspace):
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), None, axes, "ortho"), axes)


def literal_image(arrays, kspace):
    """Reconstruct (coil, z, y, x) k-space."""
    filled = kspace * arrays["mask"][..., None].astype(complex)
    taps = arrays["weights"].shape[1]
    for (tz, ty), (sz, sy), kernel in zip(
        arrays["target"], arrays["source"], arrays["kernel"], strict=True
    ):
        for tap, weights in enumerate(arrays["weights"][kernel]):
            filled[:, tz, ty] += weights @ np.roll(kspace[:, sz, sy], taps // 2 - tap, axis=1)
    return (arrays["combination"] * centred_ifft(filled)).sum(axis=0)


def literal_maps(arrays):
    """Return g and the noise from one impulse for each acquired line and noise source."""
    combination, mask = arrays["combination"], arrays["mask"]
    variance = np.zeros(combination.shape[1:])
    for z, y in np.argwhere(mask):
        for direction in np.linalg.cholesky(arrays["covariance"]).T:
            kspace = np.zeros(combination.shape, complex)
            kspace[:, z, y, 0] = direction
            variance += combination.shape[-1] * abs(literal_image(arrays, kspace)) ** 2
    full = np.einsum("izyx,ij,jzyx->zyx", combination, arrays["covariance"], combination.conj())
    return np.sqrt(variance / full.real * mask.mean()), np.sqrt(variance / 2)


def random_model(seed, shape=(5, 6, 7), coils=3, taps=3, links=40):
    """Return arrays whose links join any two lines, across the edges too, and share kernels."""
    rng = np.random.default_rng(seed)

    def normal(*size):
        return rng.standard_normal(size) + 1j * rng.standard_normal(size)

    mask = rng.permutation(shape[0] * shape[1]).reshape(shape[:2]) % 2 == 0
    return {
        "mask": mask,
        "target": rng.choice(np.argwhere(~mask), links),
        "source": rng.choice(np.argwhere(mask), links),
        "kernel": rng.integers(0, 6, links),
        "weights": 0.3 * normal(6, taps, coils, coils),
        "covariance": random_covariance(coils, seed),
        "combination": normal(coils, *shape),
    }
