"""Slices that are filled together get the images that they get one by one."""

from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.core.grappa import target_groups
from exact_grappa.core.grappa.reconstruction import reconstruct_image, reconstruct_slices
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.mrd.header import parse_header
from tests.support.multiband import Stack

STACK = Stack(size=(40, 12), coils=12, reference_lines=20)


def calibrated(scan, **settings):
    return list(calibrate(scan.acquisitions(), Context(parse_header(scan.xml()), settings)))


def assert_as_one_by_one(volumes, slices_at_once):
    for volume in volumes:
        collapsed = volume.samples
        assert len(collapsed.models) == slices_at_once
        together = reconstruct_slices(collapsed, magnitude=False)
        alone = reconstruct_image(volume.model, volume.lines)
        actual = together[collapsed.models.index(volume.model)]
        np.testing.assert_allclose(actual, alone, rtol=0, atol=1e-5 * abs(alone).max())


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({"step": 2, "start": 1, "size": (41, 11)}, {}),
        ({"origin": "isocentre", "rewind": 1}, {"filter": "hann"}),
        ({"shift": 0}, {}),
        ({"held": True, "factor": 2, "shift": 1 / 2}, {"virtual_coils": "7"}),
        ({"step": 2}, {"combine": "sos"}),
    ],
    ids=str,
)
def test_a_group_is_filled_as_its_slices_are(changes, settings):
    stack = replace(STACK, **changes)
    volumes = calibrated(stack.scan(), **settings)
    assert len({volume.samples for volume in volumes}) == len(stack.groups)
    assert_as_one_by_one(volumes, stack.factor)


def test_weights_that_are_too_large_to_project(monkeypatch):
    monkeypatch.setattr(target_groups, "_MOST_PROJECTED_BYTES", 0)
    assert_as_one_by_one(calibrated(STACK.scan()), STACK.factor)


def test_slices_with_different_numbers_of_channels():
    collapsed = calibrated(STACK.scan())[0].samples
    first, *others = collapsed.models
    walsh = first.combination
    fewer = replace(walsh, basis=walsh.basis[..., :3], vectors=walsh.vectors[..., :3])
    assert fewer.projection.shape != walsh.projection.shape
    models = replace(first, combination=fewer), *others
    images = reconstruct_slices(replace(collapsed, models=models), magnitude=False)
    alone = reconstruct_image(models[0], collapsed.lines)
    np.testing.assert_allclose(images[0], alone, rtol=0, atol=1e-5 * abs(alone).max())


def test_a_later_repetition_that_lacks_a_line():
    rng = np.random.default_rng(0)
    later = [a for a in STACK.volume(rng, repetition=1) if a.idx.kspace_encode_step_1 != 7]
    volumes = calibrated(STACK.scan(STACK.references(rng) + STACK.volume(rng) + later))
    assert len(volumes) == 2 * STACK.slices
    assert_as_one_by_one(volumes, STACK.factor)
