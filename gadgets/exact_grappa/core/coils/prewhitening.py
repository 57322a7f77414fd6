"""Prewhitening, and its inverse, which gives white noise a covariance.

The GRAPPA weights, the compression and Walsh's combination are fitted on prewhitened channels, and
then expressed on the coils again. The imaging lines themselves are never prewhitened.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Complexes, safe_divide

_DEPENDENT_EIGENVALUE = 1e-6
"""An eigenvalue of the correlation matrix below this marks a channel that duplicates others. It is
a few times the rounding error of single precision."""
_DEAD_POWER = 1e-10
"""A coil with less than this share of the mean noise power is dead. Prewhitening would amplify it
over 1e5 times."""


def square_root(covariance: Complexes) -> Complexes:
    """Return the Hermitian C for which C C^H is the (n, n) `covariance`, which may be singular.

    C times white noise has that covariance. C is unique, so a seed draws the same noise whichever
    eigenvectors LAPACK's rounding picks.
    """
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T


@dataclass(frozen=True, eq=False)
class Prewhitening:
    """A change to channels of equal, independent noise. Dead and duplicated coils drop out.

    Attributes:
        forward: To the white channels, (channel, coil). It keeps the mean noise power.
        backward: Back to the coils, (coil, channel).
    """

    forward: Complexes
    backward: Complexes

    @classmethod
    def of(cls, covariance: Complexes) -> "Prewhitening":
        """Return the prewhitening of a (coil, coil) noise covariance."""
        covariance = covariance / covariance.diagonal().real.mean()
        power = covariance.diagonal().real
        deviation = np.sqrt(np.where(power > _DEAD_POWER, power, 0))
        inverse_deviation = safe_divide(np.ones(len(power)), deviation)
        correlation = covariance * np.outer(inverse_deviation, inverse_deviation)

        values, vectors = np.linalg.eigh(correlation)
        independent = values > _DEPENDENT_EIGENVALUE
        vectors, roots = vectors[:, independent], np.sqrt(values[independent])
        forward = (vectors / roots).conj().T * inverse_deviation
        backward = deviation[:, None] * vectors * roots
        if independent.all():  # Equal eigenvalues leave the basis to rounding, so rotate it back.
            forward, backward = vectors @ forward, backward @ vectors.conj().T
        return cls(forward, backward)

    @property
    def channels(self) -> int:
        """The number of independent channels."""
        return len(self.forward)

    @property
    def precision(self) -> Complexes:
        """The inverse of the covariance, up to a factor, (coil, coil)."""
        return self.forward.conj().T @ self.forward

    def unwhitened(self, operator: Complexes) -> Complexes:
        """Turn (..., channel, channel) matrices into (..., coil, coil) ones of the same effect."""
        return self.backward @ operator @ self.forward
