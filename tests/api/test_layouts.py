"""Arrays as their users hold them: 2D, coils last, any form of mask, and raw noise."""

import numpy as np
import pytest

import exact_grappa as eg
from tests.support.literal import centred_ifft, literal_image
from tests.support.oracle import random_covariance
from tests.support.running import assert_close
from tests.support.scans import coil_images, fft, noise_like

RNG = np.random.default_rng(0)
COVARIANCE = random_covariance(4)
KNOWN = {"covariance": COVARIANCE}
LINES = (np.arange(32) % 2 == 0) | (abs(np.arange(32) - 16) < 6)


def scanned(shape):
    kspace = 200 * fft(coil_images(shape, 4), (1, 2, 3))
    return kspace + noise_like(kspace.shape, COVARIANCE, RNG)


FULL = scanned((1, 32, 24))[:, 0]
FLAT = FULL * LINES[:, None]
LAST = np.moveaxis(FLAT, 0, -1)
VOLUME = scanned((8, 32, 24)) * LINES[:, None]


@pytest.fixture(scope="module")
def plain():
    """The model in the form that release 1.0.0 took."""
    return eg.fit(FLAT[:, None], LINES[None], **KNOWN)


@pytest.mark.parametrize(
    ("kspace", "mask", "coil_axis"),
    [
        (FLAT, None, 0),
        (FULL, LINES, 0),
        (FULL, LINES[:, None].astype(np.float32), 0),
        (FLAT, FLAT[0] != 0, 0),
        (FLAT, FLAT != 0, 0),
        (LAST, None, -1),
        (LAST, LAST != 0, 2),
        (FLAT.swapaxes(0, 1), None, 1),
    ],
)
def test_every_form_gives_the_same(plain, kspace, mask, coil_axis):
    model = eg.fit(kspace, mask, coil_axis=coil_axis, **KNOWN)
    assert model.shape == (32, 24)
    assert_close(eg.apply(model, kspace), eg.apply(plain, FLAT[:, None])[0], 1e-5)
    assert_close(eg.noise_maps(model).noise, eg.noise_maps(plain).noise[0], 1e-5)
    expected = np.moveaxis(eg.fill(plain, FLAT[:, None])[:, 0], 0, coil_axis)
    assert_close(eg.fill(model, kspace), expected, 1e-5)


@pytest.mark.filterwarnings("ignore:.* of the object keeps under")
def test_a_plane_that_is_undersampled_along_both_axes(tmp_path):
    mask = np.outer(np.arange(32) % 2 == 0, np.arange(24) % 2 == 0)
    block, last = FULL[:, 8:24, 4:20], np.moveaxis(FULL * mask, 0, -1)
    expected = eg.fit(FULL[..., None], mask, calibration=block[..., None], kernel="1x3x3", **KNOWN)
    image = eg.apply(expected, FULL[..., None])[..., 0]
    model = eg.fit(FULL, mask, calibration=block, kernel=(3, 3), **KNOWN)
    assert_close(eg.apply(model, FULL), image, 1e-5)
    block = np.moveaxis(block, 0, -1)
    model = eg.fit(last, coil_axis=-1, calibration=block, kernel=(3, 3), **KNOWN)
    eg.save_model(model, tmp_path / "model.npz")
    model = eg.load_model(tmp_path / "model.npz")
    assert model.shape == (32, 24)
    assert_close(eg.apply(model, last), image, 1e-5)
    assert_close(
        eg.voxel_correlation(model, (5, 7))[0],
        eg.voxel_correlation(expected, (5, 7, 0))[0][..., 0],
        1e-4,
    )


def test_a_volume_with_its_coils_last():
    last, vectors = np.moveaxis(VOLUME, 0, -1), centred_ifft(VOLUME).conj()
    model = eg.fit(last, LINES, coil_axis=-1, combination=np.moveaxis(vectors, 0, -1), **KNOWN)
    expected = eg.fit(VOLUME, np.tile(LINES, (8, 1)), combination=vectors, **KNOWN)
    assert_close(eg.apply(model, last), eg.apply(expected, VOLUME), 1e-5)


def test_the_noise_statistics_follow_the_layout(plain):
    model, region = eg.fit(LAST, coil_axis=-1, **KNOWN), np.eye(32, 24, dtype=bool)
    pairs = [
        (eg.coil_covariance(model, y=3)[0], eg.coil_covariance(plain, z=0, y=3)[0]),
        (eg.part_variances(model)[1], eg.part_variances(plain)[1][0]),
        (eg.voxel_correlation(model, (5, 7))[0], eg.voxel_correlation(plain, (0, 5, 7))[0][0]),
        (eg.region_noise(model, region, LAST), eg.region_noise(plain, region[None], FLAT[:, None])),
    ]
    for pair in pairs:
        assert_close(*pair, 1e-5)


@pytest.mark.parametrize("shape", [(1, 32, 24), (9, 15, 11)])
def test_fill_is_the_model_files_reconstruction(shape, tmp_path):
    kspace = scanned(shape)
    model = eg.fit(kspace, undersample="2x1", acs=9, **KNOWN)
    filled = eg.fill(model, kspace)
    eg.save_model(model, tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as stored:
        arrays = dict(stored)
    assert not arrays["mask"].all()
    np.testing.assert_array_equal(filled[:, arrays["mask"]], kspace[:, arrays["mask"]])
    image = (arrays["combination"] * centred_ifft(filled)).sum(axis=0)
    assert_close(image, literal_image(arrays, kspace), 1e-5)


def test_fill_gives_the_virtual_coils():
    model = eg.fit(LAST, coil_axis=-1, virtual_coils=3, combine="sos", **KNOWN)
    images = centred_ifft(np.moveaxis(eg.fill(model, LAST), -1, 0)[:, None])[:, 0]
    assert len(images) == 3
    assert_close(np.linalg.norm(images, axis=0), eg.apply(model, LAST), 1e-5)


def test_zero_margins_are_outside_the_support():
    covered = (np.arange(32) >= 8) & (np.arange(32) < 29)
    model = eg.fit(FLAT * covered[:, None], **KNOWN)
    assert model.acceleration == covered.sum() / (LINES & covered).sum()
    np.testing.assert_array_equal(eg.fill(model, FLAT).any(axis=(0, 2)), covered)


def test_each_line_has_the_noise_of_its_own_samples(tmp_path):
    inside = np.hypot(*np.ix_(np.linspace(-0.9, 0.9, 32), np.linspace(-1, 1, 24))) < 1
    vector = np.array([1, 2j, -0.5, 1 + 1j])
    model = eg.fit(FULL * inside, combination=vector, **KNOWN)
    eg.save_model(model, tmp_path / "model.npz")
    deviation = np.sqrt(inside.mean() * (vector @ COVARIANCE @ vector.conj()).real / 2)
    for each in (model, eg.load_model(tmp_path / "model.npz")):
        np.testing.assert_allclose(eg.noise_maps(each).noise, deviation, rtol=1e-5)


@pytest.mark.parametrize("padding", [0, 3])
def test_a_calibration_block_and_a_kernel_of_two_sizes(padding):
    block = np.pad(LAST[10:23], [(padding, padding), (0, 0), (0, 0)])
    model = eg.fit(LAST, coil_axis=-1, calibration=block, kernel=(5, 3), **KNOWN)
    expected = eg.fit(FLAT, kernel="5x3x1", **KNOWN)
    assert_close(np.moveaxis(eg.fill(model, LAST), -1, 0), eg.fill(expected, FLAT), 1e-5)


@pytest.mark.parametrize("shape", [(4, 4096), (4, 64, 64)])
def test_raw_noise_gives_the_maps_of_its_covariance(shape):
    noise = noise_like(shape, COVARIANCE, np.random.default_rng(1))
    samples = noise.reshape(4, -1)
    expected = eg.noise_maps(eg.fit(FLAT, covariance=samples @ samples.conj().T / 4096)).noise
    assert_close(eg.noise_maps(eg.fit(FLAT, noise=noise)).noise, expected, 1e-3)
    last = eg.fit(LAST, coil_axis=-1, noise=np.moveaxis(noise, 0, -1))
    assert_close(eg.noise_maps(last).noise, expected, 1e-3)


def test_a_saved_model_keeps_its_layout_its_profile_and_its_short_prescan(tmp_path):
    white = noise_like((4, 16, 32), COVARIANCE, np.random.default_rng(1))
    filtered = np.fft.fft(white * np.exp(-6 * np.fft.fftfreq(32) ** 2), norm="ortho")
    with pytest.warns(eg.ExactGrappaWarning) as caught:
        model = eg.fit(LAST, coil_axis=-1, noise=np.moveaxis(filtered, 0, -1) / 2)
    assert any("not flat" in str(warning.message) for warning in caught)
    eg.save_model(model, path := tmp_path / "model.npz")
    with np.load(path) as stored:
        assert {"profile", "prescan_size", "layout"} <= set(stored)
    loaded = eg.load_model(path)
    assert_close(eg.apply(loaded, LAST), eg.apply(model, LAST), 1e-5)
    assert_close(eg.noise_maps(loaded).noise, eg.noise_maps(model).noise, 1e-5)
    with pytest.raises(eg.ExactGrappaError, match="pass force=True"):
        eg.save_model(model, path)


@pytest.mark.parametrize(
    ("kspace", "arguments", "cause"),
    [
        (FLAT.swapaxes(1, 2), {}, r"zeros in kspace run along axis 2.*swapaxes\(1, 2\)"),
        (LAST.swapaxes(0, 1), {"coil_axis": -1}, r"run along axis 1.*swapaxes\(0, 1\)"),
        (FULL.swapaxes(1, 2), {"mask": LINES}, "It runs along axis 2"),
        (FULL.swapaxes(1, 2), {"mask": FLAT[0].T != 0}, "zeros in mask run along axis 2"),
        (LAST, {}, "along axis 2, pass coil_axis=-1"),
        (np.moveaxis(VOLUME, 0, -1), {}, "along axis 3, pass coil_axis=-1"),
        (FLAT, {"coil_axis": -1}, "along axis 0, pass coil_axis=0"),
        (np.stack([FLAT.real, FLAT.imag], -1), {}, "real and imaginary"),
        (FLAT[0], {}, r"\(coil, y, x\) or \(coil, z, y, x\)"),
        (FLAT, {"coil_axis": 3}, "one of kspace's 3 axes"),
        ("scan.h5", {}, "call replay"),
        (0 * FLAT, {}, "only zeros"),
        (FLAT, {"mask": FLAT[:, 11:22]}, "goes in calibration="),
        (FULL, {"mask": (FLAT[0] != 0) & (np.arange(24) > 3)}, "set kspace to zero there"),
        (FLAT, {"calibration": FLAT[0, 11:22]}, r"calibration must have the axes \(coil, y, x\)"),
        (VOLUME, {"kernel": (5, 5)}, "three sizes"),
        (FLAT, {"undersample": 3}, 'fully sampled.*pass undersample="off"'),
        (FLAT, {"acs": 12}, "acs is for undersample"),
        (FLAT, {"noise": np.ones((4, 99))}, "not both"),
        (FLAT, {"noise_samples": 4}, "above the 4 coils"),
        (FLAT, {"noise_profile": np.ones(32)}, "24 positive numbers"),
        (FLAT, {"noise": np.eye(4), "covariance": None}, "as covariance="),
        (FLAT, {"noise": np.ones((3, 99)), "covariance": None}, "with 4 coils"),
        (FLAT, {"noise": FULL[:, 0, :3], "covariance": None}, "too few.*leave out noise"),
    ],
)
def test_a_mistake_is_named(kspace, arguments, cause):
    with pytest.raises(eg.ExactGrappaError, match=cause):
        eg.fit(kspace, **{**KNOWN, **arguments})


@pytest.mark.parametrize(
    ("kspace", "doubt"),
    [
        (np.fft.ifftshift(FULL, (1, 2)), "ends of axis 1"),
        (np.stack([FLAT] * 4, 1), "no peak at the centre of axis 1"),
    ],
)
def test_what_is_unlike_kspace_gets_a_warning_at_the_callers_line(kspace, doubt):
    with pytest.warns(eg.ExactGrappaWarning) as caught:
        eg.fit(kspace, **KNOWN)
    assert doubt in str(caught[0].message)
    assert caught[0].filename == __file__


def test_reprs_are_one_line():
    model = eg.fit(FLAT, kernel=(3, 3), **KNOWN)
    assert repr(model) == "<Model (32, 24): 4 coils, R_eff 1.45, kernel 3x3x1>"
    assert repr(eg.noise_maps(model)).startswith(
        "<Maps (32, 24): gfactor, noise, response; g up to "
    )
