"""Measure the phase between echoes that have no phase encoding, and so should all be the same.

Such echoes are the navigators of the shots of an EPI image, or the correction echoes of a spin-echo
train. The phase is a smooth curve along x, and one for all coils.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.epi.phase_fit import smooth_phase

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


def normalized_products(first: Complexes, second: Complexes) -> Complexes:
    """Return conj(first) second, summed over the coils of (x, ..., coil), over both whole norms.

    The sum of the result has size 1 if the two are equal up to a factor, and less otherwise.
    """
    products = (first.conj() * second).sum(axis=-1)
    norms = np.vdot(first, first).real ** 0.5 * np.vdot(second, second).real ** 0.5
    return products if norms == 0 else products / norms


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
    are_real = False
    for index in np.flatnonzero(references != np.arange(len(echoes))):
        products = normalized_products(echoes[references[index]], echoes[index])
        phase, likeness = smooth_phase(products)
        is_alike[index] = likeness > chance_likeness(len(products))
        if is_alike[index]:
            phases[index] = phase
            # What the curve leaves out of phase is noise, whose variance follows the signal.
            noise = ((products * np.exp(-1j * phase)).imag ** 2).sum() / abs(products).sum()
            explained = 2 * (likeness - products.real.sum())  # About the mean square of the phase.
            are_real |= bool(explained > max(_BEYOND_NOISE * noise, _NEGLIGIBLE_PHASE**2))
    return EchoPhases(phases, is_alike, are_real)
