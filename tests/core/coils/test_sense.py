"""The SENSE g-factor, against the inverse of the whole encoding matrix."""

import numpy as np
import pytest

from exact_grappa.common.pattern_names import parse_pattern_name
from exact_grappa.core.coils.sense import foldable_shape, sense_gfactor
from exact_grappa.core.kspace.patterns import parse_pattern
from exact_grappa.tools.simulate.phantom import coil_covariance

COILS = 12
COVARIANCE = coil_covariance(COILS, 0.3) * np.outer(*2 * [np.linspace(1, 3, COILS)])


def random_coil(size_y, size_z):
    """Return (x, y, z, coil) sensitivities, and an object with gaps."""
    rng = np.random.default_rng(0)
    sensitivities = rng.standard_normal((2, size_y, size_z, COILS, 2)) @ [1, 1j]
    return sensitivities.astype(np.complex64), rng.random((2, size_y, size_z)) < 0.8


def by_direct_inverse(sensitivities, inside, mask):
    """Return g in the object of one (y, z) plane. This does not know which voxels fold together."""
    kz, ky = (np.argwhere(mask) - np.array(mask.shape) // 2).T
    y, z = (np.argwhere(inside) / inside.shape).T
    fourier = np.exp(-2j * np.pi * (np.outer(ky, y) + np.outer(kz, z)))
    encoding = (fourier[:, None] * sensitivities[inside].T).reshape(-1, inside.sum())
    precision = np.kron(np.eye(len(ky)), np.linalg.inv(COVARIANCE))
    gram = encoding.conj().T @ precision @ encoding
    return np.sqrt((np.linalg.inv(gram).diagonal() * gram.diagonal()).real)


@pytest.mark.parametrize(
    "name",
    [
        "1",
        "2",
        "3",
        "1x4",
        "3x2",
        "caipi",
        "caipi:2x2:1",
        "caipi:1x4:2",
        "caipi:2x3:2",
        "caipi:3x3",
    ],
)
def test_matches_a_direct_inverse(name):
    lattice = parse_pattern_name(name)
    size_y, size_z = foldable_shape((7, 5), lattice)
    sensitivities, inside = random_coil(size_y, size_z)
    g = sense_gfactor(sensitivities, COVARIANCE, inside, lattice)
    mask = parse_pattern(name, (size_z, size_y)).mask
    for x in range(2):
        expected = by_direct_inverse(sensitivities[x], inside[x], mask)
        np.testing.assert_allclose(g[x][inside[x]], expected, rtol=1e-4)
    assert not g[~inside].any()


def test_only_voxels_that_look_alike_are_infinite():
    sensitivities, inside = random_coil(6, 1)
    inside[:] = True
    sensitivities[0, 2] = 2j * sensitivities[0, 0]
    g = sense_gfactor(sensitivities, COVARIANCE, inside, parse_pattern_name("3"))
    assert np.argwhere(np.isinf(g)).tolist() == [[0, 0, 0], [0, 2, 0]]


def test_more_voxels_than_channels_are_infinite():
    sensitivities, inside = random_coil(4, 4)
    inside[:] = True
    g = sense_gfactor(sensitivities, COVARIANCE, inside, parse_pattern_name("4x4"))
    assert np.isinf(g).all()


def test_a_dead_channel_is_left_out():
    sensitivities, inside = random_coil(6, 4)
    lattice = parse_pattern_name("3x2")
    expected = sense_gfactor(sensitivities[..., 1:], COVARIANCE[1:, 1:], inside, lattice)
    covariance = COVARIANCE.copy()
    covariance[0] = covariance[:, 0] = 0
    g = sense_gfactor(sensitivities, covariance, inside, lattice)
    np.testing.assert_allclose(g, expected, rtol=1e-5)


def test_a_size_that_the_pattern_does_not_divide_is_refused():
    sensitivities, inside = random_coil(6, 4)
    with pytest.raises(ValueError, match="does not divide"):
        sense_gfactor(sensitivities, COVARIANCE, inside, parse_pattern_name("caipi:2x2:1"))
