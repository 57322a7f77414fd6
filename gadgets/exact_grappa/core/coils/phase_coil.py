"""Choose the phase coil: the virtual coil r whose phase the combined image takes.

Walsh's method finds a voxel's sensitivity s only up to a phase. The combination fixes that phase by
making r^H s real and positive. Wherever r^H s is 0, the image's phase has a singular point, so r is
chosen to keep the least |r^H s| in the object as large as possible.
"""

import math

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, outer_product_sum, unit_phase

_MOST_NODES = 2048
"""The sensitivities that the search looks at. They are smooth, so more would only cost time."""
_MOST_CANDIDATES = 128
"""The sensitivities that are tried as a start. More cost time; fewer may miss the best optimum."""
_ASCENT_STEPS = 24
"""With steps of up to `_SOFTNESS`, enough to move a unit vector by about its own length."""
_SOFTNESS = 0.05
"""Overlaps within about this of the least one count as nearly least. It is also the step size."""
_LARGE_ENTRY = 0.37
"""Of a vector's largest entry. It is no round ratio, so that a symmetric array gives no tie."""


def _with_reproducible_phase(vector: Complexes) -> Complexes:
    """Make the first large entry real. Rounding could decide which entry is the largest."""
    first_large = np.flatnonzero(abs(vector) >= _LARGE_ENTRY * abs(vector).max())[0]
    return vector / unit_phase(vector)[first_large]


def strongest_direction(samples: Complexes) -> Complexes:
    """Return the first principal component of (sample, coil) values, as a (coil,) unit vector."""
    _, directions = np.linalg.eigh(outer_product_sum(samples))
    return _with_reproducible_phase(directions[:, -1])


def _soft_minimum(overlaps: Complexes) -> Reals:
    """Return a smooth stand-in for the least magnitude along the first axis."""
    return -_SOFTNESS * np.log(np.exp(-abs(overlaps) / _SOFTNESS).mean(axis=0))


def _at_most(rows: Complexes, count: int) -> Complexes:
    """Return no more than `count` evenly spaced rows."""
    return rows[:: math.ceil(len(rows) / count)]


def choose_phase_coil(sensitivities: Complexes, strongest: Complexes) -> Complexes:
    """Return the (coil,) phase coil, by gradient ascent on the soft minimum of |r^H s|.

    Args:
        sensitivities: Unit vectors s inside the object, (node, coil).
        strongest: The signal's first principal component, (coil,). The ascent starts from it, or
            from one of the sensitivities if that is better.
    """
    sensitivities = _at_most(sensitivities, _MOST_NODES).astype(complex)
    candidates = np.vstack([strongest, _at_most(sensitivities, _MOST_CANDIDATES)])
    coil = candidates[_soft_minimum(sensitivities @ candidates.conj().T).argmax()]
    for _ in range(_ASCENT_STEPS):
        overlaps = sensitivities @ coil.conj()
        urgency = np.exp(-abs(overlaps) / _SOFTNESS)
        pull = _SOFTNESS * (urgency * unit_phase(overlaps).conj()) @ sensitivities
        coil = coil + pull / urgency.sum()
        length = np.linalg.norm(coil)
        if length > 0:
            coil /= length
    return _with_reproducible_phase(coil)
