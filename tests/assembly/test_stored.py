"""Stored zeros and exact copies are not acquired samples."""

import numpy as np
import pytest

from tests.support import forms
from tests.support.scans import PINNED, STEP_Y, assert_same, changed, make_2d, make_scan, position


def zero_filled(scan):
    """Store every line of the matrix, and the full readout."""
    scan, size = scan.copy(), scan.encoded[2]
    scan.limits[STEP_Y] = 0, scan.encoded[1] - 1, scan.encoded[1] // 2
    have = {position(line): line for line in scan.lines}
    scan.lines = []
    for z, y in np.ndindex(*scan.encoded[:2]):
        data = np.zeros((4, size), complex)
        if line := have.get((z, y)):
            start = size // 2 - line.center_sample
            data[:, start : start + line.number_of_samples] = line.data
        line = line or changed(next(iter(have.values())), z=z, y=y, flags=0)
        scan.lines.append(changed(line, data, center_sample=size // 2))
    return scan


@pytest.mark.parametrize("scan", [make_2d((1, 40, 16)), make_scan((9, 21, 15))], ids=["2D", "3D"])
@pytest.mark.parametrize("partial", ["", "lines", "echo"])
def test_zeros_are_not_acquired(scan, partial):
    scan = scan.copy()
    if partial == "lines":
        forms.restrict(scan, y=(0, scan.encoded[1] // 2 + 6))
    if partial == "echo":
        forms.asymmetric_echo(scan)
    filled = zero_filled(scan)
    filled.lines += [changed(line, repetition=1) for line in filled.lines]
    output, expected = filled.run(), scan.run()
    for volume in (0, 1):
        assert_same(output, expected, volume)


def test_zeros_after_a_first_volume_without_any_are_acquired():
    expected = (scan := make_2d()).run()
    scan.lines += [changed(a, 0 * a.data, flags=0, repetition=1) for a in scan.lines]
    np.testing.assert_allclose(scan.run().volumes(400)[1], expected.noise, rtol=1e-4)


def test_a_series_that_was_converted_twice():
    expected = (scan := make_2d()).run()
    scan.lines = 2 * [changed(a, repetition=r) for r in range(3) for a in scan.lines]
    output = scan.run()
    assert output.notes == [f"{len(scan.lines) // 2} lines are exact copies, and count once"]
    for volume in range(3):
        assert_same(output, expected, volume)


def test_averages_that_differ_in_one_sample_are_no_copies():
    expected = (scan := make_2d()).run(**PINNED)
    bump = 3.0 * (np.arange(16) == 5)
    scan.lines = [
        changed(a, a.data + (-1) ** v * bump, average=v) for v in (0, 1) for a in scan.lines
    ]
    assert_same(scan.run(**PINNED), expected, noise_ratio=0.5**0.5)
