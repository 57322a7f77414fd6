"""The noise of EPI: against impulses, repetitions and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import exact_grappa
from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.assembly.readout.transform import transform, transform_matrix
from exact_grappa.calibration.noise.along_x import noise_in_planes
from exact_grappa.common.settings import Settings
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.verify.replicas import noise_lines
from tests.support.epi import Epi, all_responses, impulse_noise
from tests.support.running import assert_close, run
from tests.support.scans import DWELL

ACCELERATED = Epi((1, 12, 8), (1, 2), "epi", (1, 8), coils=2)


def noisy(protocol, seed=0):
    return protocol.scan(np.random.default_rng(seed))


def readout_of(protocol):
    scan = protocol.scan()
    collector = Collector(parse_header(scan.xml()), Settings(), 2**30, print)
    list(collector.collect(scan.lines))
    return collector.filing.readout


@pytest.mark.parametrize(
    "changes",
    [
        {"calibration": "flash", "shots": 2, "variation": 0.3, "skipped": 3},
        {"calibration": "flash in space 1", "ramps": ()},
        {"shape": (4, 6, 8), "steps": (2, 1), "acs": (4, 6)},
    ],
    ids=["shots and partial Fourier", "even", "3D"],
)
def test_the_noise_map_is_that_of_impulses(changes):
    output, noise = impulse_noise(noisy(replace(ACCELERATED, **changes)))
    assert np.ptp(output.gfactor) > 0.1
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)


def test_correlations_and_region_noise_are_those_of_every_impulse(tmp_path):
    """Unequal ramps and the ghost's phase make the correlations differ from line to line."""
    scan = noisy(replace(ACCELERATED, ramps=(0.2, 0.4), offset=7, siemens=True))
    output, responses = all_responses(scan)
    variance = (abs(responses) ** 2).sum(axis=0)
    np.testing.assert_allclose(output.noise, np.sqrt(variance / 2), rtol=1e-4)

    (path := tmp_path / "scan.mrd").write_bytes(scan.stream())
    (volume,) = exact_grappa.read_scan(path)
    exact_grappa.save_model(exact_grappa.fit(**volume), tmp_path / "model.npz")
    model = exact_grappa.load_model(tmp_path / "model.npz")
    assert_close(exact_grappa.apply(model, volume.kspace), output.image, 1e-4)
    np.testing.assert_allclose(exact_grappa.noise_maps(model).noise, output.noise, rtol=1e-4)

    voxel = (0, 5, 3)
    expected = np.tensordot(responses[:, 0, 5, 3].conj(), responses, 1)
    expected /= np.sqrt(variance * variance[voxel])
    assert abs(expected[0, 5, 4]) > 0.05
    assert_close(exact_grappa.voxel_correlation(model, voxel)[0], expected, 1e-4)
    region = np.zeros(model.shape, bool)
    region[:, 1:9, 2:7] = True
    spread = np.linalg.norm(responses[:, region].mean(axis=1)) / np.sqrt(2)
    assert exact_grappa.region_noise(model, region, part="real") == pytest.approx(spread, rel=1e-4)


def test_with_estimated_corrections_the_map_is_the_spread_of_repetitions():
    protocol = Epi((1, 32, 24), (1, 2), "flash", (1, 16), shots=2, variation=0.2, coils=4)
    scan, rng = noisy(protocol), np.random.default_rng(1)
    later = (line for number in range(1, 61) for line in protocol.imaging(rng, repetition=number))
    output = run(scan.xml(), [*scan.acquisitions(), *later], image="complex")
    inside = abs(protocol.truth).sum(axis=0) > 0
    seen = output.volumes(1)[1:].var(axis=0, ddof=1) / 2 / output.noise**2
    assert np.sqrt(seen[inside].mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("source", ["background", "mad"])
def test_the_noise_is_estimated_without_a_prescan(source):
    """Steep ramps lower the finest band's noise by a third, and raise that of the planes."""
    scan = noisy(Epi((1, 96, 64), ramps=(0.45, 0.45), coils=2, signal=20))
    known, scan.noise = scan.run(), []
    estimated = scan.run(noise_source="mad" if source == "mad" else "auto")
    assert estimated.attribute("NoiseSource") == source
    assert np.median(estimated.noise / known.noise) == pytest.approx(1, abs=0.08)


def test_the_receivers_filter_is_followed_through_the_ramps():
    readout = readout_of(Epi((1, 4, 32), offset=9)).for_slice(
        Epi((1, 4, 32), offset=9).imaging()[0]
    )
    # Noise that is the mean of two neighbouring samples has the power cos^2(pi f).
    frequencies = (np.arange(32) - 16) / 32 * readout.passband
    noise = noise_in_planes(Noise(np.eye(1), profile=np.cos(np.pi * frequencies) ** 2), readout)
    impulses = (np.eye(65, 64) + np.eye(65, 64, -1))[:, None] / 2
    for reverse in (False, True):
        planes = transform(readout, readout.echo._replace(reverse=reverse), impulses)[..., 0]
        np.testing.assert_allclose(noise.profile[2:-1], (abs(planes) ** 2).sum(1)[2:-1], rtol=0.01)


def test_a_tapered_readout_blurs_the_signal_and_lowers_the_noise():
    protocol = Epi((1, 4, 32), ramps=(), errors=(0, 0, 0, 0))
    plain, line = readout_of(protocol), protocol.imaging()[1].data[None]
    readout = replace(plain, taper=1)
    echo = readout.echo._replace(first=-32, reverse=False)
    sharp = transform(plain, echo, line)  # Hann's window is this blur.
    blurred = sharp / 2 + (np.roll(sharp, 1, 0) + np.roll(sharp, -1, 0)) / 4
    assert_close(transform(readout, echo, line), blurred, 1e-4)
    assert readout.line_variance(echo, DWELL) == pytest.approx(3 / 8)


def test_replicas_have_the_correlation():
    readout = readout_of(Epi(ramps=(0.45, 0.45)))
    noise, matrix = (
        noise_in_planes(Noise(np.eye(1)), readout),
        transform_matrix(readout, readout.echo),
    )
    positions, root = np.zeros((40_000, 2), int), noise.correlation.root()
    rng = np.random.default_rng(0)
    lines = noise_lines(positions, np.ones(40_000), noise.profile, np.eye(1), rng, root)
    drawn = lines.slab(slice(None))[..., 0]
    assert_close(drawn @ drawn.conj().T / 40_000, matrix @ matrix.conj().T, 0.03)
