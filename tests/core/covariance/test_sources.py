"""Every source of noise, and the check of a prescan against the data."""

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support import forms
from tests.support.dense import gaussian
from tests.support.oracle import exact_prescan
from tests.support.running import run, shared
from tests.support.scans import (
    DWELL,
    NOISE,
    PINNED,
    assert_same,
    changed,
    make_2d,
    make_scan,
    noted,
    tag,
)
from tests.support.true_noise import stated_over_true

LARGE = (1, 96, 64)
CONTRADICTION = "than the noise measurement says"


def labels(*names):
    return "".join(
        tag("coilLabel", tag("coilNumber", number) + tag("coilName", name))
        for number, name in names
    )


def mix_channels(scan, matrix, prescan=True):
    scan.lines = [changed(a, matrix @ a.data) for a in scan.lines]
    scan.noise = [changed(a, matrix @ a.data) for a in scan.noise] if prescan else scan.noise


def measured(noise):
    return {"noise": Prescan.read(parse_header(noise.xml()), noise.noise)}


@pytest.mark.parametrize(
    ("noise_dwell", "dwell", "ratio"),
    [(20, 5, 2), (2.5, 10, 0.5), (0, 5, 1), (20, 0, 1), (0, 0, 1)],
)
def test_dwell_times(noise_dwell, dwell, ratio):
    scan = make_2d()
    expected = scan.run(**PINNED)
    scan.noise = [changed(line, sample_time_us=noise_dwell) for line in scan.noise]
    scan.lines = [changed(line, sample_time_us=dwell) for line in scan.lines]
    assert_same(scan.run(**PINNED), expected, noise_ratio=ratio)


def test_noise_lines_that_differ_among_themselves():
    scan = make_2d()
    expected = scan.run()
    scan.noise += exact_prescan(2 * scan.covariance, 33, DWELL / 2)
    assert_same(scan.run(), expected)


def test_one_very_long_noise_line():
    scan = make_2d()
    expected = scan.run()
    white = gaussian(np.random.default_rng(0), 24_000, 4)
    white = np.linalg.qr(white - white.mean(axis=0))[0].T * np.sqrt(len(white))
    scan.noise = [changed(scan.noise[0], np.linalg.cholesky(scan.covariance) @ white)]
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("bandwidth", [0.75, None])
def test_coloured_noise_gives_its_passband_level(bandwidth):
    scan = make_2d()
    expected = scan.run()
    forms.oversample(scan)
    response = np.clip(4 * (0.5 - abs(np.fft.fftfreq(128))) + 0.1, 0, 1) ** 2
    scan.noise = [
        changed(line, np.fft.ifft(np.fft.fft(line.data) * response))
        for line in exact_prescan(scan.covariance, 128, DWELL)
    ]
    scan.system = tag("relativeReceiverNoiseBandwidth", bandwidth) if bandwidth else ""
    assert_same(scan.run(), expected)


@pytest.mark.parametrize(
    ("own", "order", "theirs"),
    [
        ([], [0, 1, 2, 3], []),
        (zip(range(4), "abcd", strict=True), [0, 1, 2, 3], []),
        (zip(range(4), "abcd", strict=True), [2, 0, 3, 1], zip(range(4), "cadb", strict=True)),
        (zip(range(4), "abcd", strict=True), [3, 0, 2, 1, 0], zip(range(5), "dxcba", strict=True)),
        (zip(range(4), "aaaa", strict=True), [1, 2, 3, 0], zip((1, 2, 3, 0), "aaaa", strict=True)),
    ],
    ids=["no labels", "labels on one side", "by name", "more coils", "by number"],
)
def test_a_separate_measurement_is_matched_by_label(own, order, theirs):
    scan = make_2d()
    expected = scan.run()
    noise = make_2d()
    mix_channels(noise, np.eye(4)[order])
    scan.system, noise.system, scan.noise = labels(*own), labels(*theirs), []
    output = scan.run(context=measured(noise))
    assert_same(output, expected)
    assert output.attribute("NoiseSource") == "separate"
    assert output.notes == []


def test_a_separate_measurement_of_other_coils_is_refused():
    scan, noise = make_2d(), make_2d()
    scan.system, noise.system = (labels(*enumerate(names)) for names in ("abcd", "abcx"))
    with pytest.raises(ExactGrappaError, match="lacks the scan's coil 'd'"):
        scan.run(context=measured(noise))
    with pytest.raises(ExactGrappaError, match="3 channels and the scan has 4"):
        scan.run(context=measured(make_2d(coils=3)))


def test_labels_that_cannot_be_matched_are_pointed_out():
    scan, noise = make_2d(), make_2d()
    scan.system, noise.system = (labels(*enumerate(names)) for names in ("abcd", "ba"))
    assert noted(scan.run(context=measured(noise)), "taken to be in the same order")


def test_a_measurement_that_a_setting_overrides_is_pointed_out():
    output = make_2d(LARGE).run(context=measured(make_2d()), noise_source="mad")
    assert output.attribute("NoiseSource") == "mad"
    assert noted(output, "the separate noise is not used")


@pytest.mark.parametrize("chain", ["exact_grappa", "exact_grappa_whitened"])
def test_remembered_noise_is_found_through_the_dependency(chain):
    scan, noise, context = make_2d(LARGE, noise=9), make_2d(), {"noise_store": NoiseStore()}
    scan.noise = noise.noise = exact_prescan(81 * scan.covariance, 16, DWELL)
    expected = scan.run()
    noise.lines, noise.tail = [], tag("measurementInformation", tag("measurementID", "7_8_1"))
    assert not noise.run(chain=chain, context=context).series
    dependency = tag("dependencyType", "Noise") + tag("measurementID", "7_8_1")
    scan.noise, scan.tail = (
        [],
        tag("measurementInformation", tag("measurementDependency", dependency)),
    )
    assert_same(scan.run(chain=chain, context=context), expected)


@pytest.mark.parametrize(
    ("oversampled", "bandwidth", "level", "dwell"),
    [
        (True, 0.793, 2, DWELL),
        (True, 0.793, 1.586, DWELL),
        (False, 0.6, 1.2, DWELL),
        (False, 0.793, 1, 0),
        (True, 0.793, 1 / 0.793, 0),
        (False, 1, 1, DWELL),  # The noise lines had no dwell time.
    ],
)
def test_whitened_data(oversampled, bandwidth, level, dwell):
    scan = make_2d(LARGE, signal=20)
    scan.lines = [changed(line, sample_time_us=dwell) for line in scan.lines]
    if oversampled:
        forms.oversample(scan)
    mix_channels(scan, level**0.5 * np.linalg.inv(np.linalg.cholesky(scan.covariance)))
    expected = scan.run()
    scan.noise, scan.system = [], tag("relativeReceiverNoiseBandwidth", bandwidth)
    output = scan.run(chain="exact_grappa_whitened")
    assert_same(output, expected)
    assert output.attribute("NoiseSource") == "whitened"


def whitened(shape, level, **options):
    scan = make_scan(shape, (1, 2), (7, 9), **options)
    mix_channels(scan, level**0.5 * np.linalg.inv(np.linalg.cholesky(scan.covariance)))
    return scan


@pytest.mark.parametrize(
    ("shape", "header"), [(LARGE, "stale"), ((12, 24, 33), "stale"), (LARGE, "updated")], ids=str
)
def test_whitened_data_whose_oversampling_was_removed(shape, header):
    scan = whitened(shape, 2, signal=20)
    expected = scan.run()
    if header == "stale":
        scan.encoded[2], scan.encoded_fov[2] = 2 * shape[2], 2 * scan.encoded_fov[2]
    scan.noise, scan.system = [], tag("relativeReceiverNoiseBandwidth", 0.793)
    output = scan.run(chain="exact_grappa_whitened")
    assert_same(output, expected)
    assert output.attribute("NoiseSource") == "whitened"


def test_white_noise_of_another_level_is_not_taken_for_whitened():
    scan = whitened(LARGE, 3.5, signal=20)
    expected, scan.noise = scan.run(), []
    output = scan.run(chain="exact_grappa_whitened")
    assert noted(output, "whitened, but the data's noise is not")
    assert np.median(output.noise / expected.noise) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("size", [1e-5, 30])
def test_data_that_was_passed_on_unwhitened(size):
    scan = make_2d(LARGE)
    mix_channels(scan, size * np.eye(4))
    assert scan.run(chain="exact_grappa_whitened").attribute("NoiseSource") == "prescan"
    scan.noise = []
    output = scan.run(chain="exact_grappa_whitened")
    assert output.attribute("NoiseSource") == "background"
    assert noted(output, "whitened, but the data's noise is not")


@pytest.mark.parametrize(
    "protocol",
    [
        {},
        {"coils": 6, "pattern": "random:3", "correlation": 0.5, "snr": 200},
        {"matrix": (128, 128, 1), "coils": 8, "pattern": "3x1", "oversampling": 2},
    ],
    ids=["lattice", "random", "2D"],
)
def test_the_mad_estimate_is_within_a_tenth_on_the_simulator(protocol):
    simulation = Simulation(noise_lines=0, **protocol)
    noise, _ = stated_over_true(
        simulation.header(), simulation.acquisitions(), simulation.covariance, noise_source="mad"
    )
    np.testing.assert_allclose(noise, 1, rtol=0.1)


@pytest.mark.parametrize(
    ("planes", "source", "words"),
    [(64, "background", "planes that hold no object"), (4, "mad", "wavelet MAD")],
)
def test_without_a_prescan_the_maps_say_so(planes, source, words):
    scan = make_2d((1, 96, planes))
    scan.noise = []
    output = scan.run()
    assert output.attribute("NoiseSource") == source
    assert words in output.attribute("Warnings")[0]


@pytest.mark.parametrize(
    "form",
    [
        lambda scan: forms.asymmetric_echo(scan, 12),
        lambda scan: forms.restrict(scan, z=(4, 15), y=(10, 39)),
        forms.shutter,
        forms.separate_calibration,
        lambda scan: setattr(scan, "recon", [32, 60, 96]),
        lambda scan: setattr(scan, "recon", [16, 40, 32]),
        lambda scan: scan.lines.extend(
            changed(a, average=1) for a in make_scan((16, 40, 48), signal=2, seed=1).lines[::2]
        ),
    ],
    ids=[
        "asymmetric echo",
        "partial Fourier",
        "shutter",
        "separate",
        "padded",
        "coarse",
        "averages",
    ],
)
@pytest.mark.parametrize("source", ["auto", "mad"])
def test_the_estimates_have_the_right_level_in_other_forms(form, source):
    """The object is faint, so that only the scale counts. Single voxels scatter at this size."""
    scan = make_scan((16, 40, 48), signal=2)
    form(scan)
    noise, _ = stated_over_true(scan.xml(), scan.lines, scan.covariance, noise_source=source)
    assert noise.mean() == pytest.approx(1, abs=0.05)
    assert not noted(scan.run(), CONTRADICTION)


@pytest.mark.parametrize(("source", "most"), [("auto", 1.06), ("mad", 1.25)])
def test_the_estimates_on_a_real_scan(source, most):
    with open_scan(shared("data/siemens_2d_r3.h5")) as scan:
        xml, lines = scan.header.xml, list(scan.messages)
    without = run(xml, [a for a in lines if not a.flags & NOISE], noise_source=source)
    assert 0.94 < np.median(without.noise / run(xml, lines).noise) < most


def test_a_prescan_of_zeros_counts_as_none():
    scan = make_2d(LARGE)
    scan.noise = [changed(line, 0 * line.data) for line in scan.noise]
    output = scan.run()
    assert output.attribute("NoiseSource") == "background"
    assert noted(output, "only zeros")


def test_a_scan_too_small_for_an_estimate():
    with pytest.raises(ExactGrappaError, match="too small to estimate"):
        make_2d((1, 10, 4), coils=8).run(noise_source="mad")


@pytest.mark.parametrize("noise", ["prescan", "mad", "prescan of healthy channels"])
@pytest.mark.parametrize("fault", ["dead", "duplicated"])
def test_a_dead_or_duplicated_channel(fault, noise):
    scan = make_2d(LARGE, coils=6, signal=20)
    healthy = scan.copy()
    mix_channels(healthy, np.eye(6)[:5])
    mixing = np.eye(6)
    mixing[5] = mixing[0] if fault == "duplicated" else 0
    mix_channels(scan, mixing, prescan=noise == "prescan")
    output = scan.run(noise_source="mad" if noise == "mad" else "auto")
    assert noted(output, "1 of 6 channels are dead or duplicate")
    assert np.isfinite([output.image, output.gfactor, output.noise]).all()
    if noise != "prescan of healthy channels":
        tolerance = 0.01 if noise == "prescan" else 0.1
        expected = healthy.run()
        inside = abs(expected.image) > 0.5 * abs(expected.image).max()
        np.testing.assert_allclose(output.gfactor[inside], expected.gfactor[inside], rtol=tolerance)


@pytest.mark.parametrize("coils", [1, 2, 8])
@pytest.mark.parametrize(
    ("size", "word"),
    [(100, "stronger"), (2**0.5, "stronger"), (0.5**0.5, "weaker"), (0.1, "weaker")],
)
def test_a_prescan_that_the_data_contradict(size, word, coils):
    scan = make_2d(LARGE, (1, 1), coils=coils, signal=2 * size, noise=size)
    output = scan.run()
    (warning,) = output.notes
    assert f"{word} {CONTRADICTION}" in warning
    stated = float(warning.split("about ")[1].split()[0])
    assert stated == pytest.approx(max(size, 1 / size), rel=0.15)
    assert output.attribute("NoiseSource") == "prescan"


@pytest.mark.parametrize("coils", [1, 2, 12])
@pytest.mark.parametrize("shape", [LARGE, (12, 16, 32)], ids=["2D", "3D"])
@pytest.mark.parametrize("point", [None, (0, 5, 9)], ids=["ellipsoid", "point"])
def test_no_false_alarm_at_any_snr(coils, shape, point):
    for signal, noise in [(0, 0), (1, 0), (1e4, 0), (1, 1), (100, 1), (1e3, 1), (1e6, 1)]:
        scan = make_scan(shape, (1, 1), coils=coils, point=point, signal=signal, noise=noise)
        assert not noted(scan.run(combine="sos", image="magnitude"), CONTRADICTION), (signal, noise)


@pytest.mark.parametrize(
    ("name", "scale", "wrong"),
    [
        ("sirf_2d_r2", 1, True),
        ("siemens_2d_r3", 1, False),
        ("siemens_2d_r3", 0.5**0.5, True),
        ("siemens_2d_r3", 2**0.5, True),
    ],
)
def test_the_prescans_of_outside_data(name, scale, wrong):
    with open_scan(shared(f"data/{name}.h5")) as scan:
        lines = [changed(a, scale * a.data) if a.flags & NOISE else a for a in scan.messages]
        assert noted(run(scan.header.xml, lines), CONTRADICTION) == wrong


def test_unequal_coils_are_not_taken_for_whitened_at_the_right_level():
    scan = Simulation((32, 32, 16), 8, "full", snr=2, correlation=0, noise_lines=0)
    gains = np.repeat([1, 2.5], 4)[:, None] * np.sqrt(2 / scan.covariance[0, 0].real)
    lines = list(scan.acquisitions())
    for line in lines:
        line.data[:] *= gains
    output = run(scan.header(), lines, chain="exact_grappa_whitened")
    assert output.attribute("NoiseSource") == "background"
