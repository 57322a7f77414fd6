"""Arrays that are not centred k-space are recognised, and all that are stay unsuspected."""

import numpy as np
import pytest

from exact_grappa.core.kspace.array_signs import Signs, find_signs
from tests.support.array_files import zero_filled
from tests.support.dense import gaussian
from tests.support.scans import ifft, make_2d, make_scan


@pytest.fixture(params=[(1, 32, 24), (1, 33, 25), (12, 20, 24)], ids=str)
def shape(request):
    return request.param


@pytest.fixture(params=[1000, 5], ids="SNR {}".format)
def kspace(request, shape):
    clean = zero_filled(make_scan(shape, signal=1, noise=0))
    noise = gaussian(np.random.default_rng(0), *clean.shape) / (2 * request.param)
    return clean + noise * (clean != 0)


def test_kspace_is_not_suspected_with_partial_fourier_or_an_asymmetric_echo(kspace):
    *_, y, x = kspace.shape
    padded = kspace * (np.arange(y)[:, None] >= 0.4 * y) * (np.arange(x) >= 0.4 * x)
    for array in (kspace, padded, kspace[..., y // 2 - 2 :, x // 2 - 3 :], 1e30 * kspace):
        assert find_signs(array) == Signs()


def test_hybrid_and_image_space_are_found(kspace):
    assert find_signs(ifft(kspace, (3,))) == Signs(transformed="x")
    assert find_signs(np.fft.ifft(kspace)) == Signs(transformed="x")
    assert find_signs(ifft(kspace, (3,))[:1]) == Signs(transformed="x")
    assert "y" in find_signs(ifft(kspace, (1, 2, 3))).transformed


def test_a_centre_in_the_corner_is_found(kspace):
    assert find_signs(np.fft.ifftshift(kspace, (2, 3))) == Signs(unshifted="yx")
    assert find_signs(np.fft.fftshift(kspace, 2)) == Signs(unshifted="y")


@pytest.mark.parametrize("shape", [(1, 1, 8, 8), (1, 1, 1, 64), (4, 1, 16, 16), (2, 8, 8, 8)])
def test_noise_and_zeros_are_not_suspected(shape):
    rng = np.random.default_rng(0)
    assert {find_signs(gaussian(rng, *shape)) for _ in range(30)} == {Signs()}
    assert find_signs(np.zeros(shape, complex)) == Signs()


def test_the_kspace_of_a_point_is_not_taken_for_an_image():
    assert find_signs(zero_filled(make_2d(steps=(1, 1), point=(0, 12, 8)))) == Signs()
