"""What a prescan can hold besides white noise, and which prescan is used."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.calibration.noise.from_prescan import measure
from exact_grappa.core.covariance.prescan import prescan_noise
from exact_grappa.core.covariance.spikes import clean_samples
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from tests.support.oracle import exact_prescan, random_covariance
from tests.support.running import assert_close
from tests.support.scans import (
    DWELL,
    NOISE,
    assert_same,
    changed,
    fft,
    ifft,
    make_2d,
    noise_like,
    noted,
    tag,
)
from tests.support.true_noise import stated_over_true

COVARIANCE = random_covariance(6)


def drawn(lines, samples, seed=0):
    return noise_like((6, lines, samples), COVARIANCE, np.random.default_rng(seed)).swapaxes(0, 1)


def plain(block):
    return np.einsum("las,lbs->ab", block, block.conj()) / block[:, 0].size


def droop(frequency):
    """An amplitude that is not symmetric, so that a mirrored spectrum shows."""
    return 1 - 1.5 * frequency**2 + 0.1 * np.sin(2 * np.pi * frequency)


def filtered(samples, gain=droop):
    size = samples.shape[-1]
    return fft(ifft(samples, (-1,)) * gain((np.arange(size) - size // 2) / size), (-1,))


@pytest.mark.parametrize("shape", [(1, 48), (1, 400), (3, 32), (64, 20), (200, 256)])
def test_a_clean_prescan_gives_its_plain_covariance(shape):
    for seed in range(2 if shape[0] > 100 else 20):
        block, notes = drawn(*shape, seed), []
        noise = prescan_noise([block], 32, report=notes.append)
        assert_close(noise.covariance, plain(block), 1e-5)
        assert (noise.samples, noise.profile) == (np.prod(shape), None)
        assert all("short" in str(note) for note in notes)


@pytest.mark.parametrize("samples", [16, 128, 1024])
def test_an_exact_prescan_stays_exact(samples):
    block = np.array([line.data for line in exact_prescan(COVARIANCE, samples, DWELL)])
    assert_close(prescan_noise([block], 32).covariance, COVARIANCE, 1e-5)


@pytest.mark.parametrize(
    ("shape", "where", "size"),
    [
        ((200, 64), np.s_[7, :, 4], 100),
        ((200, 64), np.s_[7, 2, 4], 1e5),
        ((200, 64), np.s_[:, :, 0], 30),
        ((200, 64), np.s_[10:13], 3),
        ((1, 384), np.s_[0, :, 100], 15),
        ((1, 384), np.s_[0, 1, 50::60], 30),
    ],
    ids=["one", "huge", "in every line", "a burst", "one line", "several in one line"],
)
def test_spikes_are_left_out(shape, where, size):
    block = drawn(*shape)
    expected, notes = plain(block), []
    turns = np.random.default_rng(1).random(block[where].shape)
    block[where] += size * np.exp(2j * np.pi * turns)
    noise = prescan_noise([block], 32, report=notes.append)
    lost = np.prod(shape) - noise.samples
    assert 0 < lost < 0.1 * np.prod(shape) and "spikes" in str(notes[0])
    error = abs(noise.covariance.diagonal() / expected.diagonal() - 1).max()
    assert error < 6 * lost**0.5 / noise.samples


def test_a_burst_near_the_limit_for_spikes_is_left_out_whole():
    """About one in twenty sheds a few spikes in every round."""
    clean, rng = drawn(200, 64), np.random.default_rng(1)
    for _ in range(50):
        block = clean.copy()
        block[10:13] += 3 * np.exp(2j * np.pi * rng.random((3, 6, 64)))
        kept = clean_samples(block.swapaxes(1, 2).astype(np.complex64))
        assert not kept[10:13].any() and kept.sum() == 197 * 64


@pytest.mark.parametrize(("shape", "size"), [((64, 64), 0.3), ((1, 384), 0.5), ((8, 64), 100)])
@pytest.mark.parametrize("passband", [1, 0.5])
def test_an_offset_is_removed(shape, size, passband):
    block = drawn(*shape)
    expected = prescan_noise([block], 32, passband)
    noise = prescan_noise([block + size * np.exp(1j * np.arange(6))[:, None]], 32, passband)
    assert (noise.samples, noise.profile) == (expected.samples - 1, None)
    assert_close(noise.covariance, expected.covariance, 15 / noise.samples)


def test_copies_and_zero_lines_do_not_count():
    block = drawn(2, 32)
    noise = prescan_noise([np.concatenate([block, 0 * block, block])], 32)
    assert noise.samples == 64
    assert_close(noise.covariance, plain(block), 1e-5)


@pytest.mark.parametrize(("planes", "passband"), [(32, 1), (45, 1), (100, 0.5)])
@pytest.mark.parametrize(
    "gain", [droop, lambda f: np.clip(3.2 - 6 * abs(f), 0, 1) * droop(f)], ids=["droop", "steep"]
)
def test_the_profile_follows_the_filter(planes, passband, gain):
    noise = prescan_noise([filtered(drawn(256, 128), gain)], planes, passband)
    level = noise.covariance.trace().real / COVARIANCE.trace().real
    expected = gain((np.arange(planes) - planes // 2) / planes * passband)
    np.testing.assert_allclose(np.sqrt(level * noise.profile), expected, rtol=0.06)


def test_the_noise_map_follows_the_filter_if_the_data_have_passed_it():
    scan = make_2d((1, 96, 32), (1, 1), signal=5)
    expected = scan.run()
    prescan = exact_prescan(scan.covariance, 32, DWELL)
    scan.noise = [changed(line, filtered(line.data)) for line in prescan]
    output = scan.run()
    assert noted(output, "the noise is taken as flat")
    np.testing.assert_allclose(output.noise, expected.noise, rtol=0.06)

    scan.lines = [changed(line, filtered(line.data)) for line in scan.lines]
    noise, gfactor = stated_over_true(scan.xml(), scan.acquisitions(), scan.covariance)
    np.testing.assert_allclose(noise[0, 0], droop(np.arange(-16, 16) / 32), rtol=0.03)
    np.testing.assert_array_equal(gfactor, 1)
    assert scan.run().notes == []


@pytest.mark.parametrize(
    ("own", "scan", "oriented", "conjugated"),
    [
        ("SIEMENS", "SIEMENS", True, True),
        ("SIEMENS", "SIEMENS", False, False),
        ("SIEMENS", "ACME", True, True),
        ("SIEMENS", "", False, False),
        ("ACME", "SIEMENS", True, False),
    ],
)
def test_siemens_noise_is_conjugated(own, scan, oriented, conjugated):
    header = parse_header(make_2d().xml())
    lines = [changed(line, filtered(line.data)) for line in exact_prescan(COVARIANCE, 32, DWELL)]
    prescan = Prescan.read(replace(header, vendor=own), lines)
    readout = Readout(32, 0, 32, 32, DWELL, oriented=oriented)
    noise, _ = measure(prescan, replace(header, vendor=scan), 6, readout)
    expected = COVARIANCE.conj() if conjugated else COVARIANCE
    assert_close(noise.covariance * noise.profile[16], expected, 0.03)
    assert (noise.profile[8] > noise.profile[24]) == conjugated


@pytest.mark.parametrize(
    ("steps", "settings"),
    [(1, {}), (3, {}), (2, {"virtual_coils": "4"}), (2, {"virtual_coils": "4", "combine": "sos"})],
    ids=str,
)
def test_a_short_prescan_gives_the_true_noise_on_average(steps, settings):
    """With 4 samples a coil, the bias would be up to 22 %. The mean of 30 scatters by 2 %."""
    scan, rng, ratios = make_2d(steps=(1, steps), coils=8), np.random.default_rng(0), []
    for _ in range(30):
        samples = noise_like((8, 32), scan.covariance, rng)
        scan.noise = [ismrmrd.Acquisition.from_array(samples, flags=NOISE)]
        maps = stated_over_true(scan.xml(), scan.acquisitions(), scan.covariance, **settings)
        ratios.append(np.mean(maps, axis=(1, 2, 3)))
    assert noted(scan.run(), "short (32 samples for 8 coils)")
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.06)


class TestNamedMeasurement:
    @staticmethod
    def stored(noise):
        noise.lines, noise.tail = [], tag("measurementInformation", tag("measurementID", "7_8_1"))
        context = {"noise_store": NoiseStore()}
        noise.run(context=context)
        return context

    @pytest.fixture
    def scan(self):
        scan, dependency = make_2d(), tag("dependencyType", "Noise") + tag("measurementID", "7_8_1")
        scan.tail = tag("measurementInformation", tag("measurementDependency", dependency))
        return scan

    @pytest.mark.parametrize("samples", [3, 16])
    def test_a_long_one_outweighs_the_scan_s_own_line(self, scan, samples):
        expected = make_2d().run()
        scan.noise = [changed(scan.noise[0], scan.noise[0].data[:, :samples])]
        output = scan.run(context=self.stored(make_2d()))
        assert_same(output, expected)
        assert (output.attribute("NoiseSource"), output.notes) == ("separate", [])

    def test_a_short_one_does_not(self, scan):
        noise = make_2d()
        noise.noise = scan.noise[:1]
        output = scan.run(context=self.stored(noise))
        assert (output.attribute("NoiseSource"), output.notes) == ("prescan", [])

    def test_one_of_other_coils_is_passed_over(self, scan):
        output = scan.run(context=self.stored(make_2d(coils=3)))
        assert noted(output, "own noise lines are used, because the noise has 3 channels")
        assert not noted(output, "noise_source")

    def test_a_missing_one_is_named(self, scan):
        (warning,) = scan.run().notes
        assert "'7_8_1', which the header names, is missing; pass it with --noise" in warning

    @pytest.mark.parametrize(
        ("ends_with_scan", "remedy"),
        [(False, "; send it before"), (True, "EXACT_GRAPPA_NOISE_DIR")],
    )
    def test_an_online_host_advises_only_what_it_has(self, scan, ends_with_scan, remedy):
        store = NoiseStore(ends_with_scan=ends_with_scan)
        (warning,) = scan.run(context={"noise_store": store}).notes
        assert remedy in warning and "--noise" not in warning
