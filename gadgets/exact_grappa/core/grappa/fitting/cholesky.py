"""Solve the regularized normal equations of a GRAPPA kernel by Cholesky factorization.

The kernels of a scan are solved on several threads at once, so a solve must release Python's global
interpreter lock. NumPy's `linalg` functions and matrix products release it. SciPy's wrappers of
LAPACK's Cholesky and triangular routines hold it, so `scipy.linalg.cho_solve` would use one core.

NumPy has no triangular solver, and `numpy.linalg.solve` takes twice the arithmetic of a Cholesky
factorization. The triangular systems are therefore solved here by block substitution.
"""

import numpy as np

from exact_grappa.core.arrays import Complexes

_BLOCK_SIZE = 32
"""The rows that one step of a substitution solves. Larger blocks take fewer calls, but more
arithmetic to invert."""


def _diagonal_block_inverses(lower: Complexes) -> list[tuple[slice, Complexes]]:
    """Return the rows and the inverse of each block on the diagonal of a triangular matrix."""
    starts = range(0, len(lower), _BLOCK_SIZE)
    blocks = [slice(start, start + _BLOCK_SIZE) for start in starts]
    return [(rows, np.linalg.inv(lower[rows, rows])) for rows in blocks]


class Cholesky:
    """The factorization A = conj(L) L^T of A = matrix + shift I, with L lower triangular.

    Args:
        matrix: Hermitian and positive semidefinite, (n, n).
        shift: The Tikhonov term, in the units of `matrix`.

    Raises:
        numpy.linalg.LinAlgError: If A is not positive definite.
    """

    def __init__(self, matrix: Complexes, shift: float) -> None:
        shifted = np.array(matrix, complex, order="C")
        shifted[np.diag_indices(len(matrix))] += shift
        # The transpose is already in LAPACK's column order.
        self._lower = np.linalg.cholesky(shifted.T)
        self._block_inverses = _diagonal_block_inverses(self._lower)

    def solve(self, right: Complexes) -> Complexes:
        """Return A^-1 `right`, (n, column) complex128."""
        lower = self._lower
        solution = np.conjugate(right, dtype=complex)
        for rows, inverse in self._block_inverses:  # Forwards: L conj(y) = conj(right).
            solved = slice(0, rows.start)
            solution[rows] = inverse @ (solution[rows] - lower[rows, solved] @ solution[solved])
        np.conjugate(solution, out=solution)
        for rows, inverse in reversed(self._block_inverses):  # Backwards: L^T x = y.
            solved = slice(rows.stop, None)
            solution[rows] = inverse.T @ (solution[rows] - lower[solved, rows].T @ solution[solved])
        return solution

    def inverse_trace(self) -> float:
        """Return the trace of A^-1 to single precision. It is the sum of |L^-1|^2."""
        unit = float(self._lower.diagonal().real.max())  # Squares can leave float32's range.
        lower = (self._lower * (1 / unit)).astype(np.complex64)
        # Forward substitution on the identity, which skips the zeros right of the diagonal.
        result = np.eye(len(lower), dtype=np.complex64)
        for rows, inverse in self._block_inverses:
            nonzero, below = slice(0, rows.stop), slice(rows.stop, None)
            result[rows, nonzero] = (unit * inverse).astype(np.complex64) @ result[rows, nonzero]
            result[below, nonzero] -= lower[below, rows] @ result[rows, nonzero]
        return float(np.vdot(result, result).real) / unit**2
