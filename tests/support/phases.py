"""Give the lines of hand-made scans phase errors, and compare the result with the clean scan's."""

import numpy as np

from .online import Raw, send, serving
from .scans import SIGNAL, changed, coil_images, fft, ifft, noise_like, position


def turned(line, phase, **fields):
    """Return a line whose profile along x has gained a phase: a number, or one for each sample."""
    profile = ifft(line.data, (1,)) * np.exp(1j * np.asarray(phase))
    return changed(line, fft(profile, (1,)), **fields)


def with_object_phase(scan, phase, seed, signal=SIGNAL, **fields):
    """Return a scan's lines acquired anew, with fresh noise, from an object with this phase."""
    images = signal * coil_images(scan.encoded, len(scan.covariance)) * np.exp(1j * phase)
    kspace = fft(images, (1, 2, 3))
    kspace += noise_like(kspace.shape, scan.covariance, np.random.default_rng(seed))
    by_position = np.moveaxis(kspace, 0, 2)
    return [changed(line, by_position[position(line)], **fields) for line in scan.lines]


def served(scan):
    """Return what `serve` sends back for a scan, and what the same chain gives offline."""
    raw = Raw(scan.xml(), tuple(scan.acquisitions()))
    with serving() as address:
        return send(address, raw), raw.offline()


def distance(image, expected):
    """Return the RMS difference of two magnitudes, relative to the second."""
    return np.linalg.norm(abs(image) - abs(expected)) / np.linalg.norm(expected)
