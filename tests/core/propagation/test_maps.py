"""The fast form and the slab-wise reconstruction, against the model file's definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import exact_grappa
from exact_grappa.common import threads as parallel
from exact_grappa.core.propagation import shared_sources
from exact_grappa.formats.model_file import model_from_arrays
from tests.support.literal import literal_image, literal_maps, random_model
from tests.support.running import assert_close


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    shape=st.tuples(st.integers(1, 5), st.integers(2, 6), st.integers(5, 8)),
    coils=st.integers(1, 3),
    taps=st.sampled_from([1, 3, 5]),
    links=st.integers(0, 25),
)
def test_any_links(seed, shape, coils, taps, links):
    arrays = random_model(seed, shape, coils, taps, links)
    model = model_from_arrays(arrays)
    maps, (gfactor, noise) = exact_grappa.noise_maps(model), literal_maps(arrays)
    np.testing.assert_allclose(maps.gfactor, gfactor, rtol=1e-4)
    np.testing.assert_allclose(maps.noise, noise, rtol=1e-4)
    kspace = np.random.default_rng(seed).standard_normal((coils, *shape, 2)) @ [1, 1j]
    assert_close(exact_grappa.apply(model, kspace), literal_image(arrays, kspace), 1e-5)


def test_sparse_counts(monkeypatch):
    """Masks with thousands of kernels count their shared sources in sparse matrices."""
    monkeypatch.setattr(shared_sources, "_MOST_DENSE_WORK", 0)
    arrays = random_model(5)
    maps = exact_grappa.noise_maps(model_from_arrays(arrays))
    np.testing.assert_allclose((maps.gfactor, maps.noise), literal_maps(arrays), rtol=1e-4)


def test_large_weights_that_the_combination_cancels():
    """Single precision alone is wrong by several per cent here."""
    arrays = random_model(1)
    arrays["weights"] += 300 * np.multiply.outer([1, -1, 0], [1, 0.5, -1j])
    arrays["combination"][1] = arrays["combination"][0]
    maps = exact_grappa.noise_maps(model_from_arrays(arrays))
    np.testing.assert_allclose(maps.gfactor, literal_maps(arrays)[0], rtol=1e-4)


@pytest.mark.parametrize(("noise", "gain"), [(1e-30, 1), (1e14, 1), (1, 1e-12), (1, 1e11)])
def test_any_units(noise, gain):
    arrays = random_model(2)
    arrays["covariance"] *= noise
    arrays["combination"] *= gain
    maps, expected = exact_grappa.noise_maps(model_from_arrays(arrays)), literal_maps(arrays)
    np.testing.assert_allclose((maps.gfactor, maps.noise), expected, rtol=1e-4)


def test_masked_combination_gives_zeros():
    arrays = random_model(3)
    expected = literal_maps(arrays)[0]
    arrays["combination"][..., :2] = expected[..., :2] = 0
    maps = exact_grappa.noise_maps(model_from_arrays(arrays))
    np.testing.assert_allclose(maps.gfactor, expected, rtol=1e-4)


def test_slabs_of_one_plane(monkeypatch):
    monkeypatch.setattr(parallel, "SLAB_BYTES", 1)
    arrays = random_model(4)
    model = model_from_arrays(arrays)
    assert len(parallel.slabs(7, 100)) == 7
    gfactor = exact_grappa.noise_maps(model).gfactor
    np.testing.assert_allclose(gfactor, literal_maps(arrays)[0], rtol=1e-4)
