"""Patterns are named from their masks alone."""

import pytest

from exact_grappa.core.kspace.pattern_recognition import pattern_of_mask
from exact_grappa.core.kspace.patterns import acs_mask, parse_pattern
from exact_grappa.core.kspace.sampling import Sampling


@pytest.mark.parametrize(("acs", "ellipse"), [(0, False), (12, False), (13, True), (16, True)])
@pytest.mark.parametrize(
    ("shape", "pattern", "name", "acceleration"),
    [
        ((1, 96), "3x1", "3x1", 3),
        ((40, 48), "full", "fully sampled", 1),
        ((40, 48), "3x2", "3x2", 6),
        ((40, 48), "caipi:1x4:2", "1x4, CAIPIRINHA shift 2", 4),
        ((40, 48), "random:3", "irregular", pytest.approx(3, rel=0.1)),
    ],
)
def test_the_nominal_acceleration_leaves_out_the_acs(
    shape, pattern, name, acceleration, acs, ellipse
):
    mask = parse_pattern(pattern, shape).mask | acs_mask(shape, acs, acs, ellipse)
    assert pattern_of_mask(Sampling.plain(mask)) == (name, acceleration)
