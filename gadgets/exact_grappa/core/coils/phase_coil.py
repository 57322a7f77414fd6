"""The phase coil: the virtual coil r whose phase the image takes.

Where r^H s is 0 for a voxel's sensitivity s, the image's phase has a singular point.
"""

import numpy as np

from exact_grappa.core.arrays import Complexes, signal_covariance, unit_phase

_MOST_NODES = 2048
_CANDIDATES = 128
_STEPS = 24
_SOFTNESS = 0.05


def _reproducible(vector: Complexes) -> Complexes:
    """Give a vector a phase that rounding cannot change."""
    large = np.flatnonzero(abs(vector) >= 0.37 * abs(vector).max())[0]
    return vector / unit_phase(vector)[large]


def strongest_direction(samples: Complexes) -> Complexes:
    """Return the first principal component of (sample, coil)."""
    return _reproducible(np.linalg.eigh(signal_covariance(samples))[1][:, -1])


def _soft_least(overlaps: Complexes) -> np.ndarray:
    """Return a smooth stand-in for the least size along the first axis."""
    return -_SOFTNESS * np.log(np.exp(-abs(overlaps) / _SOFTNESS).mean(axis=0))


def choose_phase_coil(sensitivities: Complexes, strongest: Complexes) -> Complexes:
    """Return the (coil,) r that keeps |r^H s| far from 0 over the object's (node, coil) unit s.

    The best of the `strongest` direction and the object's own vectors is improved by ascent.
    """
    s = sensitivities[:: -(-len(sensitivities) // _MOST_NODES)].astype(complex)
    candidates = np.vstack([strongest, s[:: -(-len(s) // _CANDIDATES)]])
    coil = candidates[_soft_least(s @ candidates.conj().T).argmax()]
    for _ in range(_STEPS):
        overlaps = s @ coil.conj()
        urgency = np.exp(-abs(overlaps) / _SOFTNESS)
        coil = coil + _SOFTNESS * (urgency * unit_phase(overlaps).conj()) @ s / urgency.sum()
        coil /= np.linalg.norm(coil) or 1
    return _reproducible(coil)
