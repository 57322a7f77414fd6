"""The factor that gives drawn noise its covariance."""

import numpy as np
import pytest
import scipy.linalg

from exact_grappa.core.coils.prewhitening import square_root
from exact_grappa.tools.simulate.phantom import coil_covariance


def test_rounding_cannot_choose_the_factor():
    """All but one of this covariance's eigenvalues are equal."""
    covariance = coil_covariance(16, 0.1)
    jitter = 1e-14 * np.random.default_rng(0).standard_normal(covariance.shape)
    expected = scipy.linalg.sqrtm(covariance)
    np.testing.assert_allclose(square_root(covariance + jitter + jitter.T), expected, atol=1e-12)


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_a_singular_covariance_has_a_factor(rank):
    mixing = np.random.default_rng(0).standard_normal((5, rank, 2)) @ [1, 1j]
    covariance = mixing @ mixing.conj().T
    factor = square_root(covariance)
    np.testing.assert_allclose(factor @ factor.conj().T, covariance, atol=1e-12)
