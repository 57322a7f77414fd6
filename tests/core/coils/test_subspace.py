"""The combination's subspace costs no signal, and the image and maps made in it are the model's."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.core.coils import subspace
from exact_grappa.core.grappa import target_groups
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.literal import literal_image
from tests.support.oracle import random_covariance
from tests.support.running import assert_close
from tests.support.scans import fft


def fitted(kspace, mask=None, **options):
    mask = np.ones(kspace.shape[1:3], bool) if mask is None else mask
    return exact_grappa.fit(kspace, mask, covariance=random_covariance(len(kspace)), **options)


def channels(model):
    return model.combination.projection.shape[-1]


@pytest.mark.parametrize("matrix", [(64, 48, 1), (32, 20, 16)], ids=str)
def test_it_costs_neither_signal_nor_snr(monkeypatch, matrix):
    kspace = Simulation(matrix, 32).kspace()
    few = fitted(kspace)
    monkeypatch.setattr(subspace, "_LEAST_CHANNELS", 32)
    every = fitted(kspace)
    assert channels(few) < channels(every) == 32
    images = [abs(exact_grappa.apply(model, kspace)) for model in (few, every)]
    noises = [exact_grappa.noise_maps(model).noise for model in (few, every)]
    inside = images[1] > 0.1 * images[1].max()
    for kept in (images[0] / images[1], images[0] / images[1] * noises[1] / noises[0]):
        assert kept[inside].min() > 0.98
        assert kept[inside].mean() > 0.998


def test_a_dim_object_that_one_coil_sees_keeps_its_signal():
    images = np.zeros((17, 1, 48, 48), complex)
    y = np.arange(20)[:, None]
    images[:16, 0, 4:24, 8:40] = np.exp(0.01j * np.arange(16)[:, None, None] * y)
    images[16, 0, 36:44, 8:40] = 0.1
    kspace = fft(images, (1, 2, 3))
    model = exact_grappa.fit(kspace, np.ones((1, 48), bool), covariance=np.eye(17))
    assert channels(model) == 8
    assert abs(exact_grappa.apply(model, kspace))[0, 39:42, 12:36].min() > 0.095


def test_coils_that_share_nothing_are_all_kept():
    y = np.arange(24)[:, None] // 2
    images = np.array([np.broadcast_to(y == coil, (1, 24, 16)) for coil in range(12)], complex)
    assert channels(fitted(fft(images, (1, 2, 3)))) == 12


@pytest.mark.parametrize("most_bytes", [0, 2**19, 2**25])
def test_the_image_is_that_of_the_model_file(monkeypatch, tmp_path, most_bytes):
    """Groups of targets beyond the budget are filled on every coil, and projected afterwards."""
    monkeypatch.setattr(target_groups, "_MOST_PROJECTED_BYTES", most_bytes)
    scan = Simulation((30, 72, 1), 16, "3x1", (12, 1))
    model = fitted(scan.kspace(), scan.mask, regularization=0.01, kernel="5x5x1")
    assert channels(model) < 16
    exact_grappa.save_model(model, tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as arrays:
        expected = literal_image(dict(arrays), scan.kspace())
    assert_close(exact_grappa.apply(model, scan.kspace()), expected, 1e-5)
