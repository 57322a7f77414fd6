"""The noise from the oversampled margins, in which the receiver's filter rolls off."""

import numpy as np
import pytest

from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.epi import Epi
from tests.support.online import Raw, send, serving
from tests.support.running import run, shared
from tests.support.scans import (
    DWELL,
    NOISE,
    changed,
    fft,
    ifft,
    make_scan,
    noise_like,
    noted,
    resized,
)
from tests.support.true_noise import stated_over_true

FILTERS = {
    "like Siemens'": lambda f: np.interp(f, [0.28, 0.33, 0.45, 0.5], [1, 0.92, 0.46, 0.34]),
    "cosine": lambda f: np.cos(2 * np.pi * np.maximum(f - 0.25, 0)),
    "straight": lambda f: np.minimum(1, 1.75 - 3 * f),
    "Butterworth": lambda f: (1 + (f / 0.38) ** 12) ** -0.5,
}
"""Amplitudes, by the frequency in cycles per sample."""


def filtered(samples, name):
    return np.fft.ifft(np.fft.fft(samples) * FILTERS[name](abs(np.fft.fftfreq(samples.shape[1]))))


def filling_the_readout(shape, coils, name):
    """Return an oversampled scan whose bright object leaves no plane of the image empty."""
    scan = make_scan(shape, (1, min(coils, 2)), (7, 12), coils=coils, signal=500, noise=0)
    size, rng = shape[2], np.random.default_rng(0)

    def oversampled(line):
        body = resized(np.repeat(ifft(line.data, (1,)), 2, axis=1), 1, size)
        samples = fft(resized(body, 1, 2 * size), (1,))
        samples += noise_like(samples.shape, scan.covariance, rng)
        return changed(line, filtered(samples, name), center_sample=size)

    scan.lines = [oversampled(line) for line in scan.lines]
    scan.encoded[2], scan.encoded_fov[2] = 2 * size, 2 * scan.encoded_fov[2]
    return scan


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    ("shape", "coils"), [((1, 96, 49), 16), ((12, 16, 32), 8)], ids=["2D", "3D"]
)
def test_the_margins_give_the_noise_map(shape, coils, name):
    scan = filling_the_readout(shape, coils, name)
    noise, gfactor = stated_over_true(scan.xml(), scan.lines, scan.covariance)
    assert noise.mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(gfactor, 1, atol=0.08)


def test_the_signal_in_a_single_coil_does_not_contradict_its_margins():
    scan = filling_the_readout((1, 128, 96), 1, "cosine")
    scan.noise = []
    assert scan.run().attribute("NoiseSource") == "background"


def test_the_margins_show_a_prescan_of_the_wrong_level():
    scan = filling_the_readout((1, 48, 32), 16, "cosine")
    assert not noted(scan.run(), "than the noise measurement says")
    scan.noise = [changed(line, line.data / 2**0.5) for line in scan.noise]
    assert noted(scan.run(), "stronger than the noise measurement says")


def test_online():
    scan = filling_the_readout((1, 48, 32), 6, "cosine")
    with serving() as address:
        output = send(address, Raw(scan.xml(), tuple(scan.lines)))
    assert output.attribute("NoiseSource") == "background"


def test_ramp_sampled_epi_has_the_filter_within_its_image():
    protocol = Epi((1, 96, 64), coils=4, signal=100)
    scan = protocol.scan(np.random.default_rng(0))
    rng = np.random.default_rng(1)
    prescan = [noise_like((4, 128), protocol.covariance, rng) for _ in range(256)]
    scan.noise = [changed(scan.noise[0], samples, sample_time_us=DWELL) for samples in prescan]
    scan.lines, scan.noise = (
        [changed(line, filtered(line.data, "like Siemens'")) for line in lines]
        for lines in (scan.lines, scan.noise)
    )
    known, scan.noise = scan.run(), []
    np.testing.assert_allclose(scan.run().noise, known.noise, rtol=0.06)


def test_real_epi_against_the_power_at_the_end_of_its_band():
    """Siemens' filter passes 0.128 there, by the difference of two other scans."""
    with open_scan(shared("data/siemens/epi.dat")) as scan:
        xml, lines = scan.header.xml, list(scan.messages)
    samples = np.array([line.data for line in lines[3:]])
    window = np.hanning(160)
    power = abs(np.fft.fft(samples * window)[..., 76:85]) ** 2 / (window**2).sum()
    by_coil = np.sqrt(power.mean(axis=(0, 2)) / 0.128 / 2)
    output = run(xml, lines)
    assert output.attribute("NoiseSource") == "background"
    regridding = 1.107**0.5  # In the middle of the image.
    assert np.median(output.noise) / regridding == pytest.approx(by_coil.mean(), rel=0.06)


def test_a_real_scan_against_its_withheld_prescan():
    with open_scan(shared("data/siemens_2d_r3.h5")) as scan:
        xml, lines = scan.header.xml, list(scan.messages)
    without = run(xml, [line for line in lines if not line.flags & NOISE])
    assert int(without.attribute("NoiseSamples")) > 4000
    assert np.median(without.noise / run(xml, lines).noise) == pytest.approx(1, abs=0.04)
