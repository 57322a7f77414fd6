"""`replay`, `read_result` and `read_scan`."""

import numpy as np
import pytest

import exact_grappa as eg
from tests.support.commands import call
from tests.support.running import assert_close, shared
from tests.support.scans import ONLY, STEP_Y, changed, make_2d, make_scan, position

FULL = {"steps": (1, 1), "acs": (0, 0)}


def slices():
    scan = make_2d()
    scan.lines = [
        changed(line, repetition=number // 2, slice=number % 2, position=(0, 0, number % 2 * 5))
        for number in range(4)
        for line in make_2d(seed=number).lines
    ]
    return scan


def test_replay_and_read_result_give_what_the_chain_sends(tmp_path):
    scan = slices()
    path, expected = scan.write(tmp_path / "scan.h5"), scan.run(maps="gfactor,snr")
    settings = "--set", "image=complex", "--set", "maps=gfactor,snr"
    assert call("replay", path, "-o", tmp_path / "out.h5", *settings).returncode == 0
    direct = eg.replay(str(path), image="complex", maps=["gfactor", "snr"], kernel=None)
    for result in (direct, eg.read_result(str(tmp_path / "out.h5"))):
        for values, series in ((result.image, 1), (result.gfactor, 20), (result.snr, 300)):
            assert_close(values, expected.volumes(series), 1e-5)
        assert result.noise is None
        counters = [(each["repetition"], each["slice"]) for each in result.counters]
        assert counters == [(0, 0), (0, 1), (1, 0), (1, 1)]
        assert result.geometry[1]["position"].tolist() == [0, 0, 5]
        assert result.geometry[1]["field_of_view"].tolist() == [64, 96, 4]
        assert result.attributes[0]["EffectiveAcceleration"] == "1.5"
        assert repr(result) == "<Result (4, 1, 24, 16): image, gfactor, snr; warnings: 0>"


def test_console_slices_are_read_in_the_images_units(tmp_path):
    path = make_scan().write(tmp_path / "scan.h5")
    call("replay", path, "-o", tmp_path / "out.h5", "--chain", "exact_grappa_scanner")
    result, expected = eg.read_result(tmp_path / "out.h5"), eg.replay(path)
    assert_close(result.image[:, 0], expected.image[0], 2e-3)
    assert_close(result.gfactor[:, 0], expected.gfactor[0], 1e-2)


def test_a_separate_noise_file_and_the_warning_without_it(tmp_path):
    scan, prescan = make_2d(), make_2d()
    scan.noise, prescan.lines = [], []
    path, noise = scan.write(tmp_path / "scan.h5"), prescan.write(tmp_path / "noise.h5")
    result = eg.replay(path, noise=noise, kernel=(3, 3))
    assert_close(result.noise[0], make_2d().run(kernel="3x3x1").noise, 1e-5)
    with pytest.warns(eg.ExactGrappaWarning, match="no noise measurement") as caught:
        result = eg.replay(path)
    assert result.warnings == [str(warning.message) for warning in caught]
    call("replay", path, "-o", tmp_path / "out.h5")
    assert eg.read_result(tmp_path / "out.h5").warnings == result.warnings
    with pytest.raises(eg.ExactGrappaError, match="only noise; pass it as noise= to the scan"):
        eg.replay(noise)
    with pytest.raises(eg.ExactGrappaError, match=r"^noise: .*holds signal"):
        eg.replay(path, noise=path)
    with pytest.raises(eg.ExactGrappaError, match="raw scan") as error:
        eg.read_result(path)
    assert "exact-grappa replay" not in str(error.value)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: eg.replay(np.ones((2, 4, 4))), "for arrays, call fit"),
        (lambda: eg.replay("absent.h5", undersample="x"), "valid: off, full"),
        (lambda: eg.replay("absent.h5", kernal=3), "unknown setting"),
        (lambda: eg.read_scan("absent.h5", kernel=(3, 3)), "no effect on read_scan"),
    ],
)
def test_wrong_usage(action, cause):
    with pytest.raises(eg.ExactGrappaError, match=cause):
        action()


def test_a_file_of_bare_arrays_is_sent_to_fit(tmp_path):
    np.save(tmp_path / "kspace.npy", np.ones((2, 4, 4), complex))
    with pytest.raises(eg.ExactGrappaError, match=r"load the array and call fit$"):
        eg.replay(tmp_path / "kspace.npy")


def separate():
    scan = make_2d(acs=(0, 0))
    scan.mode = "separate"
    scan.lines += [changed(line, flags=ONLY) for line in make_2d(seed=1, **FULL).lines[6:18]]
    return scan


def partial():
    scan = make_scan((12, 18, 16))
    scan.limits[STEP_Y] = (3, 17, 9)
    kept = (line for line in scan.lines if position(line)[1] >= 3)
    scan.lines = [changed(line, line.data[:, 3:], center_sample=5) for line in kept]
    return scan


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (make_scan, {}),
        (separate, {}),
        (partial, {}),
        (lambda: make_2d(**FULL), {"undersample": 2, "acs": 9}),
    ],
    ids=["embedded", "separate", "partial", "undersample"],
)
def test_read_scan_and_fit_give_what_replay_does(build, settings, tmp_path):
    path = build().write(tmp_path / "scan.h5")
    (volume,), expected = (
        eg.read_scan(path, **settings),
        eg.replay(path, image="complex", **settings),
    )
    model = eg.fit(**volume)
    assert_close(eg.apply(model, volume.kspace), expected.image[0], 1e-4)
    assert_close(eg.noise_maps(model).gfactor, expected.gfactor[0], 1e-4)
    assert_close(eg.noise_maps(model).noise, expected.noise[0], 1e-4)


def test_read_scan_gives_the_samples_of_each_volume(tmp_path):
    scan = slices()
    volumes = eg.read_scan(scan.write(tmp_path / "scan.h5"))
    expected = np.zeros((4, 4, 1, 24, 16), complex)
    for line in scan.lines:
        expected[2 * line.idx.repetition + line.idx.slice, :, 0, position(line)[1]] = line.data
    assert_close(np.array([volume.kspace for volume in volumes]), expected, 1e-6)
    assert volumes[3].counters["slice"] == 1
    with pytest.raises(eg.ExactGrappaError, match=r"fit\(\*\*volume\)"):
        eg.fit(volumes[0])


def test_read_scan_says_what_arrays_cannot_express(tmp_path):
    scan = make_2d()
    scan.lines += [changed(line, average=1) for line in make_2d(seed=1).lines[4:10]]
    with pytest.warns(eg.ExactGrappaWarning, match="differ in their averages.*cannot express"):
        eg.read_scan(scan.write(tmp_path / "scan.h5"))


@pytest.mark.filterwarnings("ignore::exact_grappa.ExactGrappaWarning")
@pytest.mark.parametrize("name", ["siemens_2d_r3.h5", "siemens/pulseq_32_coils.h5"])
def test_a_real_scan_through_arrays(name):
    """The first has a short prescan, and the second shows the receiver's filter."""
    path = shared(f"data/{name}")
    volume, expected = eg.read_scan(path)[0], eg.replay(path)
    model = eg.fit(**volume)
    assert_close(abs(eg.apply(model, volume.kspace)), expected.image[0], 1e-3)
    np.testing.assert_allclose(eg.noise_maps(model).noise, expected.noise[0], rtol=1e-3)
