"""A prescan that is too short gives way to an estimate from the data."""

import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.online import Raw, send, serving
from tests.support.scans import changed, make_2d, make_scan, noise_like, noted
from tests.support.true_noise import stated_over_true


def with_prescan(scan, samples):
    drawn = noise_like((len(scan.covariance), samples), scan.covariance, np.random.default_rng(0))
    scan.noise = [changed(scan.noise[0], drawn)]
    return scan


@pytest.mark.parametrize("shape", [(1, 96, 64), (12, 24, 32)], ids=["2D", "3D"])
@pytest.mark.parametrize("samples", [8, 16, 48])
def test_the_maps_are_those_of_the_true_noise(shape, samples):
    scan = with_prescan(make_scan(shape, (1, 2), (7, 12), coils=16, signal=20), samples)
    ratios = stated_over_true(scan.xml(), scan.acquisitions(), scan.covariance)
    np.testing.assert_allclose(ratios, 1, atol=0.08)
    (warning,) = scan.run().notes
    assert f"too short ({samples} samples for 16 coils) and is not used" in warning


def test_a_prescan_that_is_long_enough_is_kept():
    output = with_prescan(make_2d((1, 96, 64), coils=16, signal=20), 64).run()
    assert output.attribute("NoiseSource") == "prescan"
    assert noted(output, "corrected for its bias")


def test_slices_and_repetitions_online():
    scan = with_prescan(make_2d((1, 64, 48), coils=8, signal=20), 24)
    volumes = [(repetition, place) for repetition in range(2) for place in range(3)]
    scan.lines = [
        changed(line, repetition=repetition, slice=place, position=(0, 0, 5 * place))
        for repetition, place in volumes
        for line in scan.lines
    ]
    with serving() as address:
        output = send(address, Raw(scan.xml(), tuple(scan.acquisitions())))
    scan.noise = []
    np.testing.assert_allclose(output.volumes(400), scan.run().volumes(400), rtol=1e-4)
    assert sum("too short" in text for text in output.notes) == 1


@pytest.mark.parametrize(("scale", "source"), [(1, "mad"), (0.5, "prescan")])
def test_the_mad_serves_only_if_it_has_the_level_of_the_prescan(scale, source):
    """An image of two planes has no empty ones."""
    scan = with_prescan(make_scan((48, 48, 2), (1, 1), coils=16, signal=1), 24)
    scan.noise = [changed(line, scale * line.data) for line in scan.noise]
    assert scan.run().attribute("NoiseSource") == source


def test_a_scan_that_is_too_small_for_an_estimate_keeps_its_prescan_or_is_refused():
    scan = make_2d((1, 10, 4), coils=8)
    assert with_prescan(scan, 12).run().attribute("NoiseSource") == "prescan"
    with pytest.raises(ExactGrappaError, match=r"too few for 8 coils, and the scan is too small"):
        with_prescan(scan, 8).run()


def test_fit_prefers_the_data_too():
    scan, rng = Simulation((48, 64, 1), 8, "full"), np.random.default_rng(0)
    kspace = scan.kspace()
    kspace += noise_like(kspace.shape, scan.covariance, rng)
    with pytest.warns(eg.ExactGrappaWarning) as caught:
        model = eg.fit(kspace, noise=noise_like((8, 12), scan.covariance, rng))
    assert [issued.message.code for issued in caught] == ["prescan-too-short"]
    known = eg.fit(kspace, covariance=scan.covariance)
    ratio = eg.noise_maps(model).noise / eg.noise_maps(known).noise
    assert np.median(ratio) == pytest.approx(1, abs=0.05)
