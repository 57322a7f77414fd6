"""Data behind imitations of Gadgetron's NoiseAdjustGadget and PCACoilGadget."""

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.noise.whitened import inexact_whitening
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.forms import cut_echo
from tests.support.online import Raw
from tests.support.running import run
from tests.support.scans import changed, noise_like, noted
from tests.support.stock import map_over_spread, noise_adjusted, through_pca, through_receiver
from tests.support.true_noise import stated_over_true

PLANE = {"matrix": (96, 64, 1), "pattern": "2x1", "calibration": (24, 1), "oversampling": 2}
VOLUME = {"matrix": (48, 24, 16), "calibration": (12, 10)}
ROUGH = "only roughly whitened"


def raw(simulation):
    return Raw(simulation.header(), tuple(simulation.acquisitions()))


@pytest.mark.parametrize("protocol", [PLANE, VOLUME], ids=["2D", "3D"])
def test_whitening_by_one_line_gives_way_to_the_data(protocol):
    simulation = Simulation(**protocol, coils=24, noise_lines=1)
    scan, matrix = noise_adjusted(raw(simulation))
    truth = matrix @ simulation.covariance @ matrix.conj().T
    noise, _ = stated_over_true(scan.xml, scan.lines, truth, noise_source="whitened")
    assert np.median(noise) == pytest.approx(1, abs=0.02)
    output = scan.offline("exact_grappa_whitened")
    assert noted(output, ROUGH) and output.attribute("NoiseSource") == "background"


@pytest.mark.parametrize("protocol", [PLANE, VOLUME], ids=["2D", "3D"])
@pytest.mark.parametrize("snr", [2, 300])
def test_whitening_by_a_long_prescan_is_quiet(protocol, snr):
    scan, _ = noise_adjusted(raw(Simulation(**protocol, coils=12, snr=snr)))
    output = scan.offline("exact_grappa_whitened")
    assert not noted(output, "noise") and output.attribute("NoiseSource") == "whitened"


@pytest.mark.parametrize("protocol", [PLANE, VOLUME], ids=["2D", "3D"])
@pytest.mark.parametrize("snr", [25, 200])
@pytest.mark.parametrize("is_early", [True, False])
def test_the_ringing_of_an_asymmetric_echo_does_not_hide_the_whitening(protocol, snr, is_early):
    simulation = Simulation(**protocol | {"oversampling": 1}, coils=8, snr=snr)
    scan, _ = noise_adjusted(raw(simulation))
    cut = simulation.samples // 4
    lines = [cut_echo(line, cut * is_early, cut * (not is_early)) for line in scan.lines]
    output = run(scan.xml, lines, "exact_grappa_whitened")
    assert not noted(output, "noise") and output.attribute("NoiseSource") == "whitened"


@pytest.mark.parametrize("oversampling", [1, 2])
def test_nor_does_it_pass_for_noise_without_a_prescan(oversampling):
    protocol = PLANE | {"matrix": (192, 96, 1), "oversampling": oversampling}
    simulation = Simulation(**protocol, coils=8, snr=100, noise_lines=0)
    lines = [cut_echo(line, simulation.samples // 4, 0) for line in simulation.acquisitions()]
    noise, _ = stated_over_true(simulation.header(), lines, simulation.covariance)
    assert np.median(noise) == pytest.approx(1, abs=0.05)


def test_a_header_that_denies_the_receivers_filter_is_not_believed():
    scan = through_receiver(raw(Simulation(**PLANE, coils=8)), stated_bandwidth=1)
    expected, output = scan.offline(), noise_adjusted(scan)[0].offline("exact_grappa_whitened")
    ratio = (output.image / output.noise) / (expected.image / expected.noise)
    assert np.median(ratio[expected.image > 5 * expected.noise]) == pytest.approx(1, abs=0.03)
    assert noted(output, "NoiseAdjustGadget")


@pytest.mark.parametrize(("coils", "samples"), [(1, 96), (2, 96), (8, 96), (8, 2000), (32, 256)])
def test_chance_seldom_passes_for_inexact_whitening(coils, samples):
    rng, white = np.random.default_rng(0), Noise(np.eye(coils, dtype=complex), "whitened")
    alarms = 0
    for _ in range(200):
        noise = noise_like((coils, samples), white.covariance, rng)
        estimate = Noise(noise @ noise.conj().T / samples, "background", samples)
        alarms += inexact_whitening(estimate, white) is not None
    assert alarms <= 2


STACK = Simulation(
    **PLANE, coils=8, correlation=0.5, slices=3, repetitions=5, separate=True, noise_lines=0
)


@pytest.mark.parametrize("kept", [8, 4])
def test_slices_whose_channels_are_mixed_differently_get_their_own_estimates(kept):
    lines = (changed(line, line.data[:kept]) for line in through_pca(STACK.acquisitions(), 100))
    output = run(STACK.header(), lines, image="complex")
    for counter in range(STACK.slices):
        assert map_over_spread(output, counter) == pytest.approx([1, 1, 1], abs=0.05)


@pytest.mark.parametrize("strongest", [0, 5])
def test_physical_coils_share_one_estimate(strongest):
    gains = np.where(np.arange(STACK.coils) == strongest, 10, 1)[:, None]
    lines = (changed(line, gains * line.data) for line in STACK.acquisitions())
    volumes = calibrate(lines, Context(parse_header(STACK.header())))
    first, *others = (volume.model.covariance for volume in volumes)
    assert others and all(np.array_equal(first, other) for other in others)
