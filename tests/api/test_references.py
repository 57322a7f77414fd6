"""Simultaneous multi-slice on arrays."""

from dataclasses import replace

import numpy as np
import pytest

import exact_grappa as eg
from tests.support.dense import gaussian
from tests.support.multiband import Stack
from tests.support.running import assert_close
from tests.support.scans import ifft

STACK = Stack((12, 6), slices=3, step=2, start=1, reference_lines=10, coils=8)
KSPACE = STACK.collapsed(range(3)) * STACK.mask[:, None]
REFERENCES = STACK.kspace[:, :, STACK.central]


def fit(**arguments):
    given = {"references": REFERENCES, "member": 2, "covariance": STACK.covariance} | arguments
    return eg.fit(KSPACE, STACK.mask, **given)


def test_a_saved_model_has_the_noise_of_its_impulse_responses(tmp_path):
    """The noise is strongly noncircular, whose phase the blips turn twice."""
    mixing = gaussian(np.random.default_rng(0), 8, 9)
    model = fit(covariance=mixing @ mixing.conj().T, pseudo_covariance=mixing @ mixing.T)
    eg.save_model(model, tmp_path / "model.npz")
    model, responses = eg.load_model(tmp_path / "model.npz"), []
    for y, x, source in np.ndindex(6, 6, 9):
        impulse = np.zeros_like(KSPACE)
        impulse[:, 1 + 2 * y, x] = mixing[:, source]
        responses.append(eg.apply(model, impulse, threads=1).astype(complex))
    responses = np.array(responses)
    noise = np.linalg.norm(responses, axis=0) / np.sqrt(2)
    np.testing.assert_allclose(eg.noise_maps(model).noise, noise, rtol=1e-4)
    parts = responses.real**2, responses.imag**2, responses.real * responses.imag
    assert_close(np.array(eg.part_variances(model)), np.sum(parts, axis=1), 1e-4)
    region = noise > np.median(noise)
    expected = np.linalg.norm(responses[:, region].mean(axis=1).real)
    assert eg.region_noise(model, region, part="real") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda arrays: {"multiband": [1]}, "target names a line that mask marks as acquired"),
        (lambda arrays: {"target": arrays["target"] // 2 * 2}, "target must name every line"),
    ],
)
def test_a_model_file_rewrites_all_acquired_lines_or_none(tmp_path, edit, cause):
    eg.save_model(fit(), path := tmp_path / "model.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | edit(arrays))
    with pytest.raises(eg.ExactGrappaError, match=cause):
        eg.load_model(path)


def test_fill_gives_the_slice_alone():
    stack = replace(STACK, size=(24, 12), reference_lines=20, coils=16)
    kspace, references = stack.collapsed(range(3)), stack.kspace[:, :, stack.central]
    model = eg.fit(kspace, stack.mask, references=references, member=1, covariance=stack.covariance)
    assert_close(ifft(eg.fill(model, kspace), (1, 2)), ifft(stack.kspace[1], (1, 2)), 0.03)
    assert 0 < model.leakage < 0.02


def test_read_scan_gives_what_replay_does(tmp_path):
    path = replace(STACK, held=True).write(tmp_path / "scan.h5")
    with pytest.warns(eg.ExactGrappaWarning, match="may be rolled"):
        result, volumes = eg.replay(path, image="complex"), eg.read_scan(path)
    for volume, image, noise in zip(volumes, result.image, result.noise, strict=True):
        model = eg.fit(**volume)
        assert_close(eg.apply(model, volume.kspace), image, 1e-3)
        assert_close(eg.noise_maps(model).noise, noise, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"member": None}, "member must say which of the 3"),
        ({"member": 3}, "member must say which of the 3"),
        ({"references": REFERENCES[:1]}, "2 or more slices"),
        ({"references": REFERENCES[:, :4]}, "a reference has shape"),
        ({"references": None}, "are for references"),
        ({"calibration": REFERENCES[0]}, "cannot be given with calibration"),
        ({"fov_shift": -1 / 3}, "match the collapsed lines with 1/3"),
        ({"fov_shift": 1 / 2}, 'pass fov_shift="1/3"$'),
        ({"fov_shift": "1/0"}, "fov_shift cannot be"),
    ],
)
def test_faults_are_named(arguments, cause):
    with pytest.raises(eg.ExactGrappaError, match=cause):
        fit(**arguments)
