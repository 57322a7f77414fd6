"""A covariance that the user gives: is it one that noise can have?"""

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.correlation import Correlation


def checked_covariance(covariance: ArrayLike, coils: int) -> Complexes:
    """Return a valid (coil, coil) covariance in complex128, or say what is wrong with it."""
    matrix = np.asarray(covariance, complex)
    if matrix.shape != (coils, coils):
        raise ExactGrappaError(f"covariance has shape {matrix.shape}, but there are {coils} coils")
    if not np.isfinite(matrix).all():
        raise ExactGrappaError("covariance holds NaN or infinity")
    size = abs(matrix).max()
    if size == 0:
        raise ExactGrappaError("covariance is all zeros")
    if abs(matrix / size - matrix.conj().T / size).max() > 1e-5:
        raise ExactGrappaError("covariance is not Hermitian; it must be E[n n^H]")
    if np.linalg.eigvalsh(matrix / size)[0] < -1e-5:
        raise ExactGrappaError("covariance is not positive semidefinite; it must be E[n n^H]")
    return matrix / 2 + matrix.conj().T / 2


def checked_correlation(given: Correlation, shape: tuple[int, ...], name: str) -> Correlation:
    """Return a valid correlation along x for a (z, y, x) matrix, or say what is wrong with it."""
    matrix = np.asarray(given.matrix, complex)
    mirrored, phase = given.mirrored, given.phase
    shapes = ((matrix, shape[2:] * 2), (mirrored, shape[:2]), (phase, shape))
    for values, wanted in shapes:
        if values is not None and values.shape != wanted:
            raise ExactGrappaError(f"{name} has the shape {values.shape} where {wanted} is needed")
        if values is not None and not np.isfinite(values).all():
            raise ExactGrappaError(f"{name} holds NaN or infinity")
    if (
        abs(matrix).max() > 1 + 1e-5
        or abs(matrix.diagonal() - 1).max() > 1e-5
        or abs(matrix - matrix.conj().T).max() > 1e-5
        or np.linalg.eigvalsh(matrix)[0] < -1e-4
    ):
        raise ExactGrappaError(
            f"{name} must be Hermitian and positive semidefinite, with ones on its diagonal"
        )
    return Correlation(matrix, None if mirrored is None else mirrored.astype(bool), phase)


def checked_pseudo_covariance(pseudo: ArrayLike | None, covariance: Complexes) -> Complexes | None:
    """Return a (coil, coil) pseudo-covariance that can go with `covariance`, or None for zero."""
    if pseudo is None:
        return None
    matrix, size = np.asarray(pseudo, complex), abs(covariance).max()
    if matrix.shape != covariance.shape:
        raise ExactGrappaError(f"pseudo_covariance has shape {matrix.shape}, unlike the covariance")
    if not np.isfinite(matrix).all():
        raise ExactGrappaError("pseudo_covariance holds NaN or infinity")
    too_large = ExactGrappaError(
        "pseudo_covariance is larger than any noise of that covariance has"
    )
    if abs(matrix).max() / 2 > size:
        raise too_large
    if abs(matrix / size - matrix.T / size).max() > 1e-5:
        raise ExactGrappaError("pseudo_covariance is not symmetric; it must be E[n n^T]")
    joint = np.block([[covariance, matrix], [matrix.conj(), covariance.conj()]])
    if np.linalg.eigvalsh(joint / size)[0] < -1e-5:
        raise too_large
    return matrix / 2 + matrix.T / 2
