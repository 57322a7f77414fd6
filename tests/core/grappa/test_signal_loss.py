"""`combine=sos` is offered where the object wraps, and not for aliasing or for misread samples."""

import warnings

import numpy as np
import pytest

import exact_grappa
from tests.support.running import shared
from tests.support.scans import fft

WRAPS, UNEXPLAINED = "combination-loses-signal", "coil-images-inconsistent"
LINES = 64


def coil_images(lines, partitions):
    """Return (coil, z, y, x) images of a box that is 96 voxels long in y, in a field of `lines`.

    A few bands of the opposite phase cross it, and eight coils lie along it. What lies outside
    the field wraps.
    """
    y = np.arange(96) - 48
    tissue = np.where(np.isin(y // 2, [-22, -19, -5, 2, 17, 21]), -1, 1)
    tissue = tissue[:, None] * (abs(np.arange(24) - 12) < 7)
    coils = np.exp(-(((y - np.linspace(-50, 50, 8)[:, None]) / 25) ** 2))
    images = np.zeros((8, lines, 24), complex)
    np.add.at(images, (slice(None), (y + lines // 2) % lines), coils[..., None] * tissue)
    slab = abs(np.arange(partitions) - partitions // 2) < 5
    return images[:, None] * slab[:, None, None]


def kspace_of(images):
    noise = np.random.default_rng(0).standard_normal((*images.shape, 2)) @ [1e-3, 1e-3j]
    return fft(images, (1, 2, 3)) + noise


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    found = {getattr(each.message, "code", ""): str(each.message) for each in caught}
    return {code: text for code, text in found.items() if code in (WRAPS, UNEXPLAINED)}


def fitted(kspace, **settings):
    mask = np.ones(kspace.shape[1:3], bool)
    return warnings_of(lambda: exact_grappa.fit(kspace, mask, covariance=np.eye(8), **settings))


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize(("partitions", "along_z"), [(1, False), (14, False), (14, True)])
def test_only_an_object_that_wraps_points_to_the_sum_of_squares(partitions, along_z, step):
    undersample = f"1x{step}" if along_z else f"{step}x1"
    for lines, expected in [(LINES, {WRAPS}), (112, set())]:
        kspace = kspace_of(coil_images(lines, partitions))
        found = fitted(kspace.swapaxes(1, 2) if along_z else kspace, undersample=undersample)
        assert found.keys() == expected
        assert all("combine=sos" in text for text in found.values())


def switched_gain(kspace):
    gains = np.exp(1j * np.arange(8)) / 8
    kspace[:, :, LINES // 2 - 8 : LINES // 2 + 8] *= gains[:, None, None, None]


def ghost(kspace):
    kspace[:, :, ::2] *= 1j


@pytest.mark.parametrize("partitions", [1, 14])
@pytest.mark.parametrize("misread", [switched_gain, ghost])
def test_misread_samples_are_not_offered_it_in_a_full_field_of_view(misread, partitions):
    kspace = kspace_of(coil_images(96, partitions)[:, :, 16:80])
    assert not fitted(kspace)
    misread(kspace)
    found = fitted(kspace)
    assert found.keys() == {UNEXPLAINED}
    assert "sos" not in found[UNEXPLAINED]


def test_a_real_brain_that_wraps():
    path = shared("data/folded.cfl")
    assert warnings_of(lambda: exact_grappa.replay(path)).keys() == {WRAPS}


@pytest.mark.parametrize("undersample", ["6x1", "1x6", "3x2"])
def test_the_aliasing_of_a_real_brain_is_no_fault(undersample):
    path = shared("data/brain_kykz.cfl")
    assert not warnings_of(lambda: exact_grappa.replay(path, undersample=undersample))
