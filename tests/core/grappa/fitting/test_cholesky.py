"""Block substitution, against NumPy's general solver."""

import numpy as np
import pytest

from exact_grappa.core.grappa.fitting.cholesky import Cholesky


def normal(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
@pytest.mark.parametrize("size", [1, 31, 32, 33, 100])
def test_the_solution_and_the_trace(size, scale):
    samples, right = normal(size, size // 2 + 1), normal(size, 3)
    matrix = scale * samples @ samples.conj().T
    inverse = np.linalg.inv(matrix + 0.1 * scale * np.eye(size))
    factor = Cholesky(matrix, 0.1 * scale)
    np.testing.assert_allclose(factor.solve(right), inverse @ right, rtol=1e-9)
    np.testing.assert_allclose(factor.inverse_trace(), np.trace(inverse).real, rtol=1e-5)


def test_a_singular_matrix_with_the_least_regularization_leaves_a_small_residual():
    samples = normal(100, 100) * 0.7 ** np.arange(100)
    matrix = samples @ samples.conj().T
    shift, right = 1e-10 * np.trace(matrix).real / 100, matrix @ normal(100, 3)
    solution = Cholesky(matrix, shift).solve(right)
    assert abs(matrix @ solution + shift * solution - right).max() < 1e-10 * abs(right).max()


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(np.diag([1, -1 + 0j]), 0.1)
