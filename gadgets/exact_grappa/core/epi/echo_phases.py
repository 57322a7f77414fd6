"""Measure the phase between echoes that have no phase encoding, and so should all be the same.

Such echoes are the navigators of the shots of an EPI image, or the correction echoes of a spin-echo
train. The phase is a smooth curve along x, and one for all coils.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, real_dot, safe_divide
from exact_grappa.core.epi.phase_fit import smooth_phases

_SIGNIFICANT = 4
"""How many standard errors a likeness must reach to show signal. Between two echoes of noise alone,
the standard error is at most about 1 / sqrt(planes)."""
_MOST_CHANCE = 0.7
"""A cap on that threshold. With 16 planes it would be 1, which only noise-free echoes reach."""
_BEYOND_NOISE = 60
"""The chi-square from which a phase counts as real. Noise gives the curve's five parameters about
5, or 10 if zero-filling has doubled the planes, and the largest of hundreds of echoes decides."""
_NEGLIGIBLE_PHASE = 0.005
"""In radians. A smaller phase is left, even where there is too little noise to explain it."""


def chance_likeness(planes: int) -> float:
    """Return the likeness, from 0 to 1, that two echoes of noise alone seldom reach."""
    return float(min(_MOST_CHANCE, _SIGNIFICANT / np.sqrt(planes)))


def _norms(echoes: Complexes) -> Reals:
    """Return the norm of each row of a (row, x, ..., coil) array, (row, 1, ...)."""
    powers = real_dot(echoes, echoes)
    return np.sqrt(powers.sum(axis=tuple(range(1, powers.ndim)), keepdims=True))


def normalized_products(first: Complexes, second: Complexes) -> Complexes:
    """Return conj(first) second, summed over the coils, over the norms of both rows.

    Both are (row, x, ..., coil). The sum of a row of the result has size 1 if the two rows are
    equal up to a factor, and less otherwise.
    """
    products = np.einsum("...c,...c->...", first.conj(), second)
    return safe_divide(products, _norms(first) * _norms(second))


class EchoPhases(NamedTuple):
    """The phase of each of several echoes against its reference.

    Attributes:
        phases: (echo, x), in radians. It is 0 for an echo that is not like its reference.
        is_alike: (echo,): which echoes are more like their reference than noise would be.
        are_real: Whether any of the phases is larger than the noise of the echoes explains.
    """

    phases: Reals
    is_alike: Bools
    are_real: bool


def echo_phases(echoes: Complexes, references: Ints) -> EchoPhases:
    """Compare echoes.

    Args:
        echoes: (echo, x, coil), after the FFT along the readout.
        references: (echo,): the index of the echo that each is compared with. It may be its own.
    """
    phases, is_alike = np.zeros(echoes.shape[:2]), np.ones(len(echoes), bool)
    echoes, are_real = np.ascontiguousarray(echoes), False
    compared = np.flatnonzero(references != np.arange(len(echoes)))
    for rows in slabs(len(compared), echoes[0].nbytes):
        indices = compared[rows]
        products = normalized_products(echoes[references[indices]], echoes[indices])
        phase, likeness = smooth_phases(products)
        is_alike[indices] = alike = likeness > chance_likeness(products.shape[1])
        products, phase, likeness = products[alike], phase[alike], likeness[alike]
        phases[indices[alike]] = phase
        # What the curve leaves out of phase is noise, whose variance follows the signal.
        noise = ((products * np.exp(-1j * phase)).imag ** 2).sum(axis=1) / abs(products).sum(axis=1)
        explained = 2 * (likeness - products.real.sum(axis=1))  # About the phase's mean square.
        least_explained = np.maximum(_BEYOND_NOISE * noise, _NEGLIGIBLE_PHASE**2)
        are_real |= bool((explained > least_explained).any())
    return EchoPhases(phases, is_alike, are_real)
