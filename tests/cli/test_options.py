"""The values of options that several commands share."""

import pytest

from exact_grappa.cli.options import parse_calibration


@pytest.mark.parametrize(("text", "lines"), [("6x4", (6, 4)), ("6,4", (6, 4)), (" 6", (6, 6))])
def test_only_a_single_calibration_size_stands_for_both_axes(text, lines):
    assert parse_calibration(text) == lines
