"""The noise of a scan without a prescan."""

import numpy as np
import pytest

from exact_grappa.core.covariance.estimate import noise_from_data
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.running import run, shared
from tests.support.scans import changed, fft, ifft, make_2d, make_scan, noise_like, noted, resized
from tests.support.true_noise import stated_over_true


def receiver(size):
    """Return the amplitude of a filter like Siemens', whose power falls to a seventh."""
    return np.clip(2.07 - 3.4 * abs(np.arange(size) - size // 2) / size, 0, 1)


def estimated(kspace):
    mask = np.ones(kspace.shape[1:3], bool)
    return noise_from_data(Lines.from_kspace(kspace, mask), Sampling.plain(mask))


@pytest.mark.parametrize(
    "protocol",
    [
        {"matrix": (32, 32, 16), "snr": 5},
        {"matrix": (32, 32, 16), "snr": 1000, "pattern": "random:3"},
        {"matrix": (128, 128, 1), "pattern": "3x1", "oversampling": 2},
    ],
    ids=["faint", "bright", "2D"],
)
def test_empty_planes_give_the_noise_map(protocol):
    scan = Simulation(coils=6, noise_lines=0, **protocol)
    noise, _ = stated_over_true(scan.header(), scan.acquisitions(), scan.covariance)
    np.testing.assert_allclose(noise, 1, rtol=0.05)


@pytest.mark.parametrize("margins", ["white", "filtered", "short echo", "no noise"])
def test_the_margins_serve_where_the_object_fills_the_readout(margins):
    scan, rng = make_2d((1, 128, 64), signal=30, noise=0), np.random.default_rng(0)

    def oversampled(line):
        body = np.repeat(ifft(line.data, (1,))[:, 16:48], 2, axis=1)
        noise = noise_like((4, 128), scan.covariance, rng)
        if margins == "no noise":
            noise = resized(noise[:, :64], 1, 128)
        gain = receiver(128) if margins == "filtered" else 1
        missing = 32 * (margins == "short echo")
        samples = fft((resized(body, 1, 128) + noise) * gain, (1,))[:, missing:]
        return changed(line, samples, center_sample=64 - missing)

    scan.lines = [oversampled(line) for line in scan.lines]
    scan.encoded[2], scan.encoded_fov[2] = 128, 2 * scan.encoded_fov[2]
    assert scan.run().notes == []
    scan.noise = []
    assert scan.run().attribute("NoiseSource") == ("mad" if margins == "no noise" else "background")
    noise, _ = stated_over_true(scan.xml(), scan.lines, scan.covariance)
    assert noise.mean() == pytest.approx(1, abs=0.12 if margins == "no noise" else 0.06)


def test_a_filter_s_roll_off_is_not_taken_for_the_noise_level():
    scan = Simulation((64, 128, 1), 12, "full", snr=10)
    kspace = scan.kspace()
    kspace += noise_like(kspace.shape, scan.covariance, np.random.default_rng(0))
    assert estimated(kspace).profile is None
    noise = estimated(fft(ifft(kspace, (3,)) * receiver(64), (3,)))
    level = noise.covariance.trace().real / scan.covariance.trace().real
    np.testing.assert_allclose(np.sqrt(level * noise.profile), receiver(64), rtol=0.12)


def test_a_real_scan_without_oversampling():
    """Its weakest coil components have a sixth of their power at the ends of the readout."""
    with open_scan(shared("data/siemens/pulseq_32_coils.h5")) as scan:
        output = run(scan.header.xml, scan.messages)
    along_x = np.median(output.noise, axis=(0, 1))
    assert along_x[[0, -1]].max() < 0.6 * along_x[24:40].mean()
    assert noted(output, "no noise measurement")


def test_the_tip_of_an_object_is_not_taken_for_an_empty_plane():
    """It is one voxel, and so as strong in the outer lines as in the central ones."""
    scan = make_scan((12, 24, 32), (1, 2), (7, 12), coils=16, signal=20)
    noise, _ = stated_over_true(scan.xml(), scan.lines, scan.covariance)
    np.testing.assert_allclose(noise, 1, atol=0.08)


def test_a_single_plane():
    scan = Simulation((1, 128, 128), 6, "2x2", (24, 24), noise_lines=0)
    noise, _ = stated_over_true(scan.header(), scan.acquisitions(), scan.covariance)
    assert np.median(noise) == pytest.approx(1, abs=0.05)


def test_a_real_single_plane_matches_its_corners():
    kspace = np.fromfile(shared("data/brain_kykz.cfl"), np.complex64).reshape(8, 180, 230, 1)
    corners = ifft(kspace, (1, 2))[:, np.r_[:14, -14:0]][:, :, np.r_[:14, -14:0]]
    seen = np.sqrt((abs(corners) ** 2).mean(axis=(1, 2, 3)))
    stated = np.sqrt(estimated(kspace).covariance.diagonal().real)
    np.testing.assert_allclose(stated, seen, rtol=0.1)
