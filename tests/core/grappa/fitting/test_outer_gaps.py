"""Outer lines that no kernel reaches stay zero and leave the support. Inner ones are refused."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.grappa.fitting.kernel import find_layout
from exact_grappa.core.kspace.sampling import Sampling
from tests.support.array_files import served, write_fastmri, zero_filled
from tests.support.oracle import impulse_maps
from tests.support.scans import make_scan, noted, position

Y = np.arange(184)


def layout(mask):
    mask = (mask | (abs(Y - 92) < 8))[None]
    return find_layout(Sampling.plain(mask), np.ones((1, 15), bool), 24, 8, None)


@pytest.mark.parametrize("density", [0.18, 0.12])
def test_a_random_mask_is_never_refused(density):
    layouts = [layout(np.random.default_rng(seed).random(184) < density) for seed in range(12)]
    assert any(found.uncovered is not None for found in layouts)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        ((Y % 2 == 0) & ((Y < 100) | (Y > 125)), r"from any acquired line$"),
        (Y % 20 == 0, "no kernel can bridge"),
        ((Y % 2 == 0) & (Y < 140), "cut short"),
    ],
    ids=["an inner gap", "too sparse", "cut short"],
)
def test_other_gaps_are_refused(mask, cause):
    with pytest.raises(ExactGrappaError, match=cause):
        layout(mask)


def with_outer_gap(z):
    scan = make_scan((z, 56, 8), (1, 2), (z, 15), coils=2)
    scan.lines = [line for line in scan.lines if not 0 < position(line)[1] < 18]
    return scan


@pytest.mark.parametrize("z", [1, 3])
def test_the_maps_match_impulse_responses_on_the_smaller_support(z):
    scan = with_outer_gap(z)
    kspace = zero_filled(scan)
    with pytest.warns(exact_grappa.ExactGrappaWarning) as caught:
        model = exact_grappa.fit(kspace, kspace.any(axis=(0, 3)), covariance=scan.covariance)
    assert any("no kernel reaches" in str(found.message) for found in caught)
    is_filled = exact_grappa.fill(model, kspace).any(axis=(0, 3))
    assert not is_filled[:, 9].any() and is_filled[:, 18:].all()
    np.testing.assert_array_equal(model.sampling.support, is_filled)

    output, gfactor, noise = impulse_maps(
        scan.xml(), scan.acquisitions(), scan.lines, np.argwhere(is_filled), scan.covariance
    )
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)
    np.testing.assert_allclose(output.gfactor, gfactor, rtol=1e-4)


def test_a_fastmri_file_with_such_a_gap_is_served(tmp_path):
    stored = zero_filled(with_outer_gap(1)).transpose(1, 0, 3, 2)
    mask = stored.any(axis=(0, 1, 2))
    header = with_outer_gap(1).xml()
    output = served(write_fastmri(tmp_path / "k.h5", stored, header, mask=mask))
    assert noted(output, "no kernel reaches")
    assert float(output.attribute("EffectiveAcceleration")) < 56 / mask.sum()
