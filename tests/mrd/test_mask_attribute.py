"""The sampling mask in the maps' attributes."""

import base64
import zlib

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.kspace.patterns import lattice
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.mrd.attributes.mask import mask_attribute, parse_mask
from tests.support.commands import small_scan
from tests.support.running import run

NAME = "ExactGrappa_Mask"


def test_the_maps_carry_the_mask_as_the_manual_describes_it():
    scan = small_scan(matrix=(12, 15, 7), pattern="random:2")
    series = run(scan.header(), scan.acquisitions()).series
    assert NAME not in series[1][0].meta
    assert series[20][0].meta[NAME] == series[400][0].meta[NAME]
    size, text = series[20][0].meta[NAME].split(":")
    bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8))
    assert size == "15x7"
    np.testing.assert_array_equal(bits[:105].reshape(7, 15), scan.mask)


def test_a_large_lattice_is_short_and_comes_back():
    support = np.hypot(*np.ogrid[-1:1:176j, -1:1:255j]) < 1
    mask = lattice(support.shape, 2, 2, 1) & support
    text = mask_attribute(Sampling.plain(mask, support))[NAME]
    assert len(text) < 2000
    np.testing.assert_array_equal(parse_mask(text).mask, mask)
    np.testing.assert_array_equal(parse_mask(text).support, support)


@pytest.mark.parametrize("text", ["", "0x0:", "4x1:!", "4x1:AAAA", "999999x999999:eJz7DwABAAEA"])
def test_a_damaged_one_is_named(text):
    with pytest.raises(ExactGrappaError, match=NAME):
        parse_mask(text)
