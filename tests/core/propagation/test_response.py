"""The response map, against point objects that are sent through the reconstruction."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import exact_grappa as eg
from exact_grappa.core.foreground import inside_object
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.mean_response import mean_response
from exact_grappa.formats.model_file import model_from_arrays
from tests.support.literal import literal_image, random_model
from tests.support.oracle import random_covariance
from tests.support.points import point_kspace, sampled_voxels
from tests.support.scans import coil_images, fft, ifft, noise_like

COILS = 6
COVARIANCE = random_covariance(COILS)


def noisy_kspace(shape, signal=30):
    clean = signal * fft(coil_images(shape, COILS), (1, 2, 3))
    return clean + noise_like(clean.shape, COVARIANCE, np.random.default_rng(0))


def sampling(shape, pattern, first_line=0):
    """Return a mask with a central block, and the support of partial Fourier from `first_line`."""
    z, y = np.meshgrid(*(np.arange(n) - n // 2 for n in shape[:2]), indexing="ij")
    mask = {
        "lattice": (z % 2 == 0) & (y % 2 == 0),
        "threefold": y % 3 == 0,
        "caipirinha": (y + z) % 3 == 0,
        "random": np.random.default_rng(1).random(z.shape) < 0.45,
    }[pattern]
    support = y + shape[1] // 2 >= first_line
    return (mask | ((abs(z) <= 4) & (abs(y) <= 5))) & support, support


def combination_of(model):
    return model.combination.slab(model.grid, slice(None)).vectors().T.astype(complex)


@pytest.mark.parametrize(
    ("shape", "pattern", "first_line", "options"),
    [
        ((1, 32, 12), "threefold", 0, {}),
        ((1, 33, 11), "threefold", 0, {"kernel": (3, 7)}),
        ((14, 16, 9), "lattice", 0, {}),
        ((17, 15, 8), "caipirinha", 0, {}),
        ((14, 16, 8), "random", 0, {}),
        ((14, 24, 8), "lattice", 6, {}),
        ((14, 16, 8), "lattice", 0, {"filter": "hann"}),
        ((1, 40, 12), "threefold", 0, {"filter": "tukey:0.5"}),
        ((1, 40, 12), "threefold", 10, {"partial_fourier": "homodyne"}),
        ((14, 24, 8), "lattice", 6, {"partial_fourier": "homodyne", "filter": "tukey:0.4"}),
    ],
)
def test_it_is_what_a_point_keeps(shape, pattern, first_line, options):
    mask, support = sampling(shape, pattern, first_line)
    kspace = noisy_kspace(shape)
    model = eg.fit(kspace, mask, covariance=COVARIANCE, support=support, **options)
    response, m = eg.noise_maps(model).response, combination_of(model)
    options.pop("kernel", None)
    full = eg.fit(kspace, support, covariance=COVARIANCE, support=support, combination=m, **options)
    assert response.min() < 0.9
    for voxel in sampled_voxels(shape):
        point = point_kspace(COVARIANCE @ m[(..., *voxel)].conj(), voxel, shape)
        kept = eg.apply(model, point)[voxel] / eg.apply(full, point)[voxel]
        assert response[voxel] == pytest.approx(kept if model.homodyne else abs(kept), abs=1e-4)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    shape=st.tuples(st.integers(1, 5), st.integers(2, 6), st.integers(5, 8)),
    taps=st.sampled_from([1, 3, 5]),
    links=st.integers(0, 25),
)
def test_any_links_against_the_model_files_definition(seed, shape, taps, links):
    arrays = random_model(seed, shape, 3, taps, links)
    response = eg.noise_maps(model_from_arrays(arrays)).response
    for voxel in sampled_voxels(shape):
        m = arrays["combination"][(..., *voxel)]
        sensitivity = arrays["covariance"] @ m.conj()
        image = literal_image(arrays, point_kspace(sensitivity, voxel, shape))
        assert response[voxel] == pytest.approx(abs(image[voxel] / (m @ sensitivity)), abs=1e-4)


def test_the_sum_of_squares_follows_a_faint_point_in_the_object():
    shape = (1, 32, 12)
    mask, kspace = sampling(shape, "threefold")[0], noisy_kspace(shape)
    model = eg.fit(kspace, mask, covariance=COVARIANCE, combine="sos")
    response = eg.noise_maps(model, kspace).response
    images = ifft(eg.fill(model, kspace), (1, 2, 3))
    for voxel in sampled_voxels(shape):
        signal = images[(..., *voxel)]
        point = point_kspace(0.01 * signal, voxel, shape)
        change = eg.apply(model, kspace + point)[voxel] - eg.apply(model, kspace - point)[voxel]
        assert response[voxel] == pytest.approx(change / (0.02 * np.linalg.norm(signal)), abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"filter": "hann"}, {"combine": "sos"}])
def test_a_fully_sampled_scan_keeps_everything(options):
    kspace = noisy_kspace((6, 12, 8))
    model = eg.fit(kspace, covariance=COVARIANCE, **options)
    assert (eg.noise_maps(model, kspace).response == 1).all()


def test_without_weights_a_point_keeps_the_share_of_the_acquired_lines():
    arrays = random_model(0, links=0)
    arrays["combination"][..., 0] = 0
    response = eg.noise_maps(model_from_arrays(arrays)).response
    np.testing.assert_allclose(response[..., 1:], arrays["mask"].mean(), rtol=1e-5)
    assert not response[..., 0].any()


@pytest.mark.parametrize("combine", ["walsh", "sos"])
@pytest.mark.parametrize("signal", [12, 300])
def test_the_mean_of_a_few_planes_is_that_of_the_object(signal, combine):
    shape = (1, 48, 48)
    mask, kspace = sampling(shape, "threefold")[0], noisy_kspace(shape, signal)
    model = eg.fit(kspace, mask, covariance=COVARIANCE, combine=combine)
    body = inside_object(abs(coil_images(shape, 1)[0]))
    expected = eg.noise_maps(model, kspace).response[body].mean()
    assert mean_response(model, Lines.from_kspace(kspace, mask)).mean == pytest.approx(
        expected, abs=0.03
    )


def test_a_blank_volume_has_the_mean_of_all_voxels():
    shape = (1, 32, 8)
    mask, kspace = sampling(shape, "threefold")[0], noisy_kspace(shape)
    model = eg.fit(kspace, mask, covariance=COVARIANCE)
    blank = Lines.from_kspace(0 * kspace, mask)
    assert mean_response(model, blank) == pytest.approx((eg.noise_maps(model).response.mean(), 0))


def test_a_simultaneous_slice_whose_blips_are_unknown_has_none():
    model = model_from_arrays(random_model(0))
    assert eg.noise_maps(replace(model, links=replace(model.links, slices=2))).response is None
