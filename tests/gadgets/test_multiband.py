"""Simultaneous slices through the chain: their maps, their images, and every host."""

import json
from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.gadgets.gfactor import gfactor
from exact_grappa.hosts.gadgetron.carrier import Packer, Unpacker
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import assert_same_result, call
from tests.support.multiband import Stack, impulse_noise
from tests.support.online import serving
from tests.support.oracle import exact_prescan, random_covariance
from tests.support.running import assert_close
from tests.support.scans import DWELL

TINY = Stack((11, 7), slices=3, reference_lines=10, coils=5)


def relative(errors, images):
    """Return each slice's RMS error over its RMS."""
    return np.linalg.norm(errors[:, 0], axis=(1, 2)) / np.linalg.norm(images[:, 0], axis=(1, 2))


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({"step": 2, "start": 1, "shift": -1 / 4}, {"virtual_coils": 4}),
        ({"step": 2, "slices": 2, "factor": 2, "shift": 1 / 2}, {"kernel": "3x3x1"}),
        ({"origin": "isocentre", "rewind": 1}, {}),
    ],
)
def test_maps_are_those_of_the_impulse_responses(changes, settings):
    stack = replace(TINY, **changes)
    scan = stack.scan()
    output, noise = impulse_noise(scan.xml(), scan.acquisitions(), stack.covariance, **settings)
    np.testing.assert_allclose(output.volumes(400)[: stack.slices], noise, rtol=1e-4)
    if "virtual_coils" not in settings:  # A slice alone would get other virtual coils.
        unaccelerated = stack.single_band().run().volumes(400) / np.sqrt(stack.mask.mean())
        expected = noise / unaccelerated
        assert np.ptp(expected) > 0.1
        np.testing.assert_allclose(output.volumes(20)[: stack.slices], expected, rtol=1e-4)


def test_maps_of_ramp_sampled_epi_are_those_of_the_impulse_responses():
    options = {"oversampling": 2, "slices": 2, "epi": Epi(), "multiband": Multiband()}
    scan = Simulation((5, 8, 1), 3, "2x1", (8, 1), snr=500, noise_lines=0, **options)
    covariance = random_covariance(scan.coils)
    lines = exact_prescan(covariance, 16, DWELL) + list(scan.acquisitions())
    output, noise = impulse_noise(scan.header(), lines, covariance, every_sample=True)
    np.testing.assert_allclose(output.volumes(400)[:2], noise, rtol=1e-4)


def test_three_slices_at_r_2_come_out_as_their_single_band_images():
    """The references' conventions all give this same model; tests/mrd shows that."""
    stack = Stack((48, 24), slices=3, step=2, reference_lines=24, coils=32, signal=1000)
    alone = [
        line
        for at in range(3)
        for line in stack.lines(stack.blipped(at, at), stack.mask, 0, repetition=1 + at)
    ]
    scan = stack.scan()
    scan.lines += alone
    output, expected = scan.run(), stack.single_band().run().volumes(1)
    images, *parts = np.split(output.volumes(1), 4)
    assert relative(images - expected, expected).max() < 0.03
    others = np.array([sum(parts)[at] - parts[at][at] for at in range(3)])
    leakage = relative(others, expected.sum(axis=0) - expected)
    assert relative(others, expected).max() < 0.015
    reported = [float(image.meta["ExactGrappa_Leakage"]) for image in output.series[1][:3]]
    assert (0.5 * leakage < reported).all() and (reported < 2 * leakage).all()
    assert output.notes == []


def test_a_repetition_reuses_every_model_also_across_gadgetron():
    scan = TINY.scan()
    scan.lines += TINY.volume(repetition=1)
    context = Context(parse_header(scan.xml()))
    packer = Packer()
    images = [i for volume in calibrate(scan.acquisitions(), context) for i in packer.pack(volume)]
    volumes = list(Unpacker(images, 2**30))
    assert [volume.model for volume in volumes[:3]] == [volume.model for volume in volumes[3:]]
    maps = [image.data[0] for image in gfactor(volumes, context) if image.image_series_index == 400]
    assert_close(np.array(maps), scan.run().volumes(400), 1e-6)


def test_noise_is_estimated_once_for_a_group():
    stack = Stack((32, 32), slices=3, coils=4, signal=20)
    scan = stack.scan()
    scan.noise = []
    context = Context(parse_header(scan.xml()), {"noise_source": "mad"})
    first, *others = (volume.model.covariance for volume in calibrate(scan.lines, context))
    assert all(covariance is first for covariance in others)
    assert np.trace(first).real == pytest.approx(np.trace(stack.covariance).real, rel=0.3)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    stack = Stack(flagged=False, held=True, order=(1, 3, 5, 0, 2, 4))
    lines = stack.references() + stack.volume() + stack.volume(repetition=1)
    return stack.write(tmp_path_factory.mktemp("multiband") / "scan.h5", lines)


def test_online_equals_offline(path, tmp_path):
    with serving() as (host, port):
        sent = call("send", path, "-o", tmp_path / "online.h5", "--host", host, "--port", port)
    assert sent.returncode == 0, sent.stderr
    assert call("replay", path, "-o", tmp_path / "offline.h5").returncode == 0
    assert_same_result(tmp_path / "online.h5", tmp_path / "offline.h5")


def test_inspect_names_the_groups_and_the_shift(path):
    found = json.loads(call("inspect", path, "--json").stdout)
    assert (found["volumes"], found["slice_groups"]) == (12, [[0, 1, 2], [3, 4, 5]])
    assert [(form["multiband"], form["fov_shift"]) for form in found["forms"]] == [(3, "1/3")]
    assert "3 slices at a time, CAIPI shift 1/3" in call("inspect", path).stdout


def test_verify_checks_a_slice_and_gives_its_leakage(path):
    done = call("verify", path, "--volume", 2, "--replicas", 6, "--recalibrate")
    assert done.returncode == 0, done.stderr
    assert "one of 3 simultaneous slices; leakage from the others: 0." in done.stdout


def test_plan_says_that_it_cannot(path):
    done = call("plan", path)
    assert done.returncode == 1 and "does not take simultaneous multi-slice" in done.stderr
