"""The chain's maps against its own impulse responses."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.oracle import exact_prescan, impulse_maps, random_covariance
from tests.support.running import run

EVEN, ODD = (12, 12, 10), (11, 13, 9)


def check_against_oracle(scan, **settings):
    covariance = random_covariance(scan.coils)
    lines = list(scan.acquisitions())
    prescan = exact_prescan(covariance, 16, lines[0].sample_time_us)
    support = np.ndindex(scan.shape[:2])
    output, gfactor, noise = impulse_maps(
        scan.header(), prescan + lines, lines, support, covariance, **settings
    )
    assert np.ptp(gfactor) > 0.1
    np.testing.assert_allclose(output.gfactor, gfactor, rtol=1e-4)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)
    return output


@pytest.mark.parametrize(("matrix", "ellipse"), [(EVEN, False), (ODD, True)])
@pytest.mark.parametrize("pattern", ["2x2", "caipi", "vd", "random"])
def test_every_kind_of_mask(pattern, matrix, ellipse):
    check_against_oracle(Simulation(matrix, 4, pattern, (7, 6), ellipse, noise_lines=0))


@pytest.mark.parametrize(
    "settings",
    [{"kernel": "5x5x3"}, {"kernel": "1x3x3"}, {"regularization": 0}, {"virtual_coils": 3}],
    ids=str,
)
def test_settings(settings):
    check_against_oracle(Simulation(ODD, 4, "caipi:2x2", (7, 6), noise_lines=0), **settings)


def test_2d_with_oversampling():
    check_against_oracle(Simulation((30, 31, 1), 4, "3x1", (11, 1), oversampling=2, noise_lines=0))


def test_interpolated_combination():
    """Past 24 voxels along an axis, the combination is interpolated, with its own form."""
    check_against_oracle(Simulation((26, 4, 29), 3, "1x2", (4, 7), noise_lines=0))


def test_a_combination_on_fewer_channels_than_coils():
    scan = Simulation((26, 14, 1), 12, "2x1", (6, 1), snr=500, noise_lines=0)
    model = exact_grappa.fit(scan.kspace(), scan.mask, covariance=random_covariance(12))
    assert model.combination.projection.shape[1:] == (12, 8)
    check_against_oracle(scan)


def test_lines_that_a_fixed_kernel_leaves_zero():
    scan = Simulation((12, 24, 1), 4, "4x1", (9, 1), noise_lines=0)
    output = check_against_oracle(scan, kernel="3x3x1")
    assert "5 missing lines have no source within kernel 3x3x1 and stay zero" in output.notes


def test_lines_whose_window_is_widened():
    check_against_oracle(Simulation((10, 16, 14), 6, "random:7", (6, 6), noise_lines=0, seed=3))


@pytest.mark.parametrize("calibration", [(0, 0), (6, 6)])
@pytest.mark.parametrize("coils", [1, 5])
def test_full_sampling_gives_exactly_one(coils, calibration):
    scan = Simulation(ODD, coils, "full", calibration)
    assert (run(scan.header(), scan.acquisitions()).gfactor == 1).all()
