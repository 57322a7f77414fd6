"""Check the description of the noise that a user gives, in Python or in a model file.

A matrix that no noise can have would give maps that look fine and mean nothing. So each is checked
before any fit or map uses it, and is refused with a message that says what is wrong.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.correlation import Correlation

_ROUNDING = 1e-5
"""The error that passes for rounding, relative to a matrix's largest entry. It is about a hundred
times the precision of complex64, in which a user may have computed the matrix."""
_CORRELATION_ROUNDING = 1e-4
"""The same for the eigenvalues of a correlation along x, whose matrix is far larger."""


def checked_covariance(covariance: ArrayLike, coils: int) -> Complexes:
    """Return a (coil, coil) covariance E[n n^H] as exactly Hermitian complex128, or refuse it."""
    matrix = np.asarray(covariance, complex)
    if matrix.shape != (coils, coils):
        raise ExactGrappaError(f"covariance has shape {matrix.shape}, but there are {coils} coils")
    if not np.isfinite(matrix).all():
        raise ExactGrappaError("covariance holds NaN or infinity")
    largest = abs(matrix).max()
    if largest == 0:
        raise ExactGrappaError("covariance is all zeros")
    scaled = matrix / largest
    if abs(scaled - scaled.conj().T).max() > _ROUNDING:
        raise ExactGrappaError("covariance is not Hermitian; it must be E[n n^H]")
    if np.linalg.eigvalsh(scaled)[0] < -_ROUNDING:
        raise ExactGrappaError("covariance is not positive semidefinite; it must be E[n n^H]")
    return matrix / 2 + matrix.conj().T / 2  # Halved first, so that the sum cannot overflow.


def _check_array(values: NDArray[Any] | None, shape: tuple[int, ...], name: str) -> None:
    """Refuse an optional array unless it has the given shape and is finite."""
    if values is None:
        return
    if values.shape != shape:
        raise ExactGrappaError(f"{name} has the shape {values.shape} where {shape} is needed")
    if not np.isfinite(values).all():
        raise ExactGrappaError(f"{name} holds NaN or infinity")


def checked_correlation(given: Correlation, shape: tuple[int, ...], name: str) -> Correlation:
    """Return a correlation along x with its arrays in the usual types, or refuse it.

    Args:
        given: The correlation as the user gave it.
        shape: The (z, y, x) of the k-space that it is meant for.
        name: What the user calls it, for the error messages.
    """
    matrix = np.asarray(given.matrix, complex)
    lines, readout = shape[:2], shape[2:]
    _check_array(matrix, readout + readout, name)
    _check_array(given.mirrored, lines, name)
    _check_array(given.phase, shape, name)
    if (
        abs(matrix).max() > 1 + _ROUNDING
        or abs(matrix.diagonal() - 1).max() > _ROUNDING
        or abs(matrix - matrix.conj().T).max() > _ROUNDING
        or np.linalg.eigvalsh(matrix)[0] < -_CORRELATION_ROUNDING
    ):
        raise ExactGrappaError(
            f"{name} must be Hermitian and positive semidefinite, with ones on its diagonal"
        )
    mirrored = None if given.mirrored is None else given.mirrored.astype(bool)
    return Correlation(matrix, mirrored, given.phase)


def checked_pseudo_covariance(pseudo: ArrayLike | None, covariance: Complexes) -> Complexes | None:
    """Return a pseudo-covariance as exactly symmetric complex128, or refuse it.

    Noise with the covariance G can have the pseudo-covariance C only if [[G, C], [conj(C),
    conj(G)]] is positive semidefinite. That matrix is the covariance of n and conj(n) together.

    Args:
        pseudo: (coil, coil): C = E[n n^T]. None stands for zero, and is returned as it is.
        covariance: (coil, coil): G, which has been checked already.
    """
    if pseudo is None:
        return None
    matrix, largest = np.asarray(pseudo, complex), abs(covariance).max()
    if matrix.shape != covariance.shape:
        raise ExactGrappaError(f"pseudo_covariance has shape {matrix.shape}, unlike the covariance")
    if not np.isfinite(matrix).all():
        raise ExactGrappaError("pseudo_covariance holds NaN or infinity")
    too_large = "pseudo_covariance is larger than any noise of that covariance has"
    if abs(matrix).max() / 2 > largest:  # Tested first, so that the division cannot overflow.
        raise ExactGrappaError(too_large)
    scaled = matrix / largest
    if abs(scaled - scaled.T).max() > _ROUNDING:
        raise ExactGrappaError("pseudo_covariance is not symmetric; it must be E[n n^T]")
    joint = np.block([[covariance, matrix], [matrix.conj(), covariance.conj()]])
    if np.linalg.eigvalsh(joint / largest)[0] < -_ROUNDING:
        raise ExactGrappaError(too_large)
    return matrix / 2 + matrix.T / 2
