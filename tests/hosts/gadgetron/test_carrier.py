"""Calibrated volumes across a Gadgetron boundary."""

import gc
import weakref
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts.gadgetron import carrier
from exact_grappa.hosts.gadgetron.carrier import Packer, Unpacker
from exact_grappa.mrd.header import parse_header
from tests.support.online import CLOSE, decoded, encoded, simulated

ROOMY = 2**30


def volumes(scan, **properties):
    return calibrate(scan.lines, Context(parse_header(scan.xml), properties))


def carried(volumes):
    packer = Packer()
    return decoded(encoded(*(image for one in volumes for image in packer.pack(one)), CLOSE))


def assert_identical(actual, expected):
    if is_dataclass(expected):
        assert type(actual) is type(expected)
        for item in fields(expected):
            assert_identical(getattr(actual, item.name), getattr(expected, item.name))
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(actual, expected, strict=True)
    elif isinstance(expected, tuple):
        assert isinstance(actual, tuple)
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    else:
        assert actual == (dict(expected) if isinstance(expected, Mapping) else expected)


@pytest.mark.parametrize(
    ("changes", "properties"),
    [
        ({"pattern": "random:2", "matrix": (15, 17, 13)}, {"virtual_coils": "5"}),
        ({"pattern": "full", "coils": 1}, {}),
        ({"pattern": "2x1", "matrix": (16, 24, 1), "noise_lines": 0}, {"combine": "sos"}),
    ],
)
def test_volumes_arrive_bit_for_bit_in_bounded_pieces(changes, properties, monkeypatch):
    monkeypatch.setattr(carrier, "PIECE_BYTES", 2**13)
    sent = list(volumes(simulated(**changes), **properties))
    images = carried(sent)
    assert {image.data.dtype for image in images} == {np.dtype(np.uint16)}
    assert max(image.data.nbytes for image in images) <= 2**13
    assert_identical(tuple(Unpacker(images, ROOMY)), tuple(sent))


def test_a_model_is_sent_once_and_keeps_its_identity():
    first, second, third = sent = list(volumes(simulated(repetitions=3)))
    assert first.model is not second.model is third.model
    received = list(Unpacker(carried(sent), ROOMY))
    assert received[0].model is not received[1].model is received[2].model
    assert received[0].model.combination is received[1].model.combination
    packer = Packer()
    (_,), (with_model,), (without_model,) = (packer.pack(volume) for volume in sent)
    assert without_model.data.nbytes < third.nbytes + 2**13 < with_model.data.nbytes


def test_the_lines_of_a_repetition_are_used_where_they_arrive():
    images = carried(volumes(simulated(repetitions=3)))
    first, _, third = Unpacker(images, ROOMY)
    (piece,) = third.lines.pieces
    assert np.shares_memory(piece, images[-1].data) and piece.flags.aligned
    assert not np.shares_memory(first.lines.positions, images[0].data)


def test_the_receiver_forgets_what_the_sender_has_dropped():
    (volume,), packer = volumes(simulated()), Packer()
    fresh = (replace(volume, model=replace(volume.model)) for _ in range(200))
    size = sum(image.data.nbytes for image in carried([volume]))
    received = Unpacker((image for one in fresh for image in packer.pack(one)), size)
    models = [weakref.ref(one.model) for one in received]
    gc.collect()
    assert sum(model() is not None for model in models) <= 2


def test_faults_are_named(monkeypatch):
    monkeypatch.setattr(carrier, "PIECE_BYTES", 2**13)
    (volume,) = volumes(simulated())
    images = carried([volume])
    plain = ismrmrd.Image(data=np.zeros((1, 1, 2, 2), np.uint16))
    newer = ismrmrd.Image(data=images[0].data, meta=ismrmrd.Meta(ExactGrappa_Carrier="99"))
    text = images[0].data.tobytes().replace(b'"Links"', b'"Popen"')
    foreign = ismrmrd.Image(
        meta=images[0].meta, data=np.frombuffer(text, np.uint16)[None, None, None]
    )
    huge = replace(volume, model=replace(volume.model, grid=Grid.plain(4096, 4096, 4096)))
    for cause, messages, limit in [
        ("cut short", images[:-1], ROOMY),
        ("missing or out of order", images[:2] + images[3:], ROOMY),
        ("takes the output of calibrate", [plain], ROOMY),
        ("takes the output of calibrate", simulated().lines, ROOMY),
        ("same version", [newer], ROOMY),
        ("damaged", [foreign, *images[1:]], ROOMY),
        ("past the limit", images, 10_000),
        ("past the limit", carried([huge]), ROOMY),
    ]:
        with pytest.raises(ExactGrappaError, match=cause):
            list(Unpacker(messages, limit))
