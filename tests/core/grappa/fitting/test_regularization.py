"""`regularization=auto`."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.regularization import SnrProfile
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.patterns import acs_mask, lattice
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.oracle import random_covariance
from tests.support.quality import Experiment, rss
from tests.support.running import run, shared
from tests.support.scans import ifft, noise_like

SCAN = Simulation((48, 96, 1), 8, "4x1", (24, 1))


@pytest.mark.parametrize("variance", [1, 0.25])
def test_the_weight_is_a_share_of_wieners(variance):
    """Closed form: where the signal has 4 times the noise's power, Wiener's weight is 1 / 4."""
    covariance, rng = random_covariance(4), np.random.default_rng(0)
    kspace = noise_like((4, 1, 128, 512), 5 * variance * covariance, rng)
    mask = lattice((1, 128), 2, 1)
    sampling = Sampling(mask, mask | True, variance * mask)
    acs = AcsBlock.from_lines(Lines.from_kspace(1e3 * kspace, acs_mask((1, 128), 24, 1, False)))
    prewhitening, level = Prewhitening.of(covariance), covariance.diagonal().real.mean()
    shares = SnrProfile.measure(Lines.from_kspace(kspace, mask), sampling, acs, prewhitening, level)
    np.testing.assert_allclose(shares.for_mask(sampling, [24]).weights, 0.15 / 4, rtol=0.1)


def test_the_weight_grows_outwards_and_with_the_noise():
    found = []
    for snr in (10, 100):
        scan = Simulation(SCAN.matrix, 8, "4x1", (24, 1), snr=snr)
        output = run(scan.header(), scan.acquisitions())
        rings = [ring.split(":") for ring in output.attribute("RegularizationRings").split()]
        radii, weights = np.array(rings, float).T
        assert len(rings) > 2 and (np.diff(radii) > 0).all() and (np.diff(weights) > 0).all()
        assert weights[0] < float(output.attribute("Regularization")) <= weights[-1] * 1.001
        found.append(weights)
    assert (found[0] > 10 * found[1]).all()


def test_a_number_is_one_weight():
    output = run(SCAN.header(), SCAN.acquisitions(), regularization=0.02)
    assert output.attribute("Regularization") == "0.02"
    assert "ExactGrappa_RegularizationRings" not in output.series[20][0].meta


@pytest.mark.parametrize("snr", [5, 25, 200])
def test_it_is_near_the_best_single_weight_at_any_snr(snr):
    experiment = Experiment.simulated(SCAN, snr)
    assert experiment.error() < min(experiment.error(regularization=w) for w in (1e-4, 1e-3, 1e-2))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_covariance_of_the_wrong_scale_does_not_spoil_the_image(scale):
    experiment = Experiment.simulated(SCAN, 50)
    wrong = experiment.error(covariance=scale * experiment.covariance)
    assert wrong < 1.1 * experiment.error(regularization=1e-3)


@pytest.mark.parametrize(
    ("steps", "error", "aliasing"), [((4, 1), 0.13, 0.046), ((2, 2), 0.082, 0.039)]
)
def test_a_real_brain_against_release_1_0_0(steps, error, aliasing):
    """The figures are that release's, at its defaults."""
    plane = np.fromfile(shared("data/brain_kykz.cfl"), np.complex64).reshape(8, 180, 230, 1)
    kspace = plane.swapaxes(1, 2) if steps[1] > 1 else plane.transpose(0, 3, 1, 2)
    air = np.roll(ifft(plane, (1, 2)), (14, 14), (1, 2))[:, :28, :28].reshape(8, -1)
    covariance, truth = air @ air.conj().T / air.shape[1], rss(kspace)
    acs = acs_mask(kspace.shape[1:3], 24, 24, False)
    mask, inside = lattice(acs.shape, *steps) | acs, truth > 0.12 * np.percentile(truth, 99)
    experiment = Experiment(kspace, mask, acs, covariance, truth, inside)
    assert experiment.error() < 0.8 * error
    model = experiment.fit()
    m = model.combination.slab(model.grid, slice(None)).vectors().T
    noise = noise_like(kspace.shape, covariance, np.random.default_rng(0))
    full = [(m * ifft(each, (1, 2, 3))).sum(axis=0)[inside] for each in (kspace, noise)]
    whole, of_noise = (
        np.linalg.norm(exact_grappa.apply(model, each)[inside] - image)
        for each, image in zip((kspace, noise), full, strict=True)
    )
    assert np.sqrt(whole**2 - of_noise**2) / np.linalg.norm(full[0]) < 1.1 * aliasing


@pytest.mark.parametrize("snr", [10, 1000])
@pytest.mark.parametrize("pattern", ["2x1", "3x1"])
def test_a_separate_acs_also_serves_the_centre_of_k_space(pattern, snr):
    scan = Simulation(SCAN.matrix, 8, pattern, (24, 1))
    experiment = Experiment.simulated(scan, snr)
    experiment.mask, experiment.acs = scan.sampling.mask, experiment.kspace[:, :, scan.acs[0]]
    assert experiment.error() < 1.05 * experiment.error(regularization=1e-3)
