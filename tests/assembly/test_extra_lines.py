"""More lines than the matrix: the result is that of the scan without them."""

import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.assembly.test_volumes import lines_read_at_each_volume
from tests.support import forms
from tests.support.epi import Epi
from tests.support.scans import STEP_Y, STEP_Z, assert_same, changed, make_scan, noted, position
from tests.support.served import served


def shrink_matrix(scan, z, y):
    """State a smaller matrix, over the same field of view."""
    scan.encoded[:2] = scan.recon[:2] = z, y


def without_extra_lines(scan):
    tidy = scan.copy()
    first_z, first_y = (
        scan.limits[name][2] - size // 2
        for name, size in zip((STEP_Z, STEP_Y), scan.encoded, strict=False)
    )
    last_z, last_y = first_z + scan.encoded[0] - 1, first_y + scan.encoded[1] - 1
    forms.restrict(tidy, z=(first_z, last_z), y=(max(first_y, scan.limits[STEP_Y][0]), last_y))
    return tidy


@pytest.mark.parametrize(
    ("shape", "matrix", "steps", "acs"),
    [
        ((1, 28, 16), (1, 24), (1, 2), (1, 9)),
        ((1, 25, 16), (1, 24), (1, 2), (1, 9)),
        ((1, 32, 16), (1, 23), (1, 3), (1, 13)),
        ((1, 28, 16), (1, 24), (1, 1), (0, 0)),
        ((13, 18, 8), (12, 14), (2, 2), (7, 7)),
        ((10, 14, 8), (8, 14), (1, 2), (10, 7)),
    ],
    ids=["whole shots", "symmetric", "odd", "fully sampled", "3D", "an ACS that reaches outside"],
)
def test_the_image_has_the_matrix_of_the_header(shape, matrix, steps, acs):
    shrink_matrix(scan := make_scan(shape, steps, acs), *matrix)
    output = scan.run()
    assert output.image.shape == (*matrix, shape[2])
    assert_same(output, without_extra_lines(scan).run())
    assert output.notes
    assert all("outside the encoded matrix" in note for note in output.notes)


@pytest.mark.parametrize("form", ["partial Fourier", "no limits", "limits of the matrix"])
def test_however_the_limits_are_stated(form):
    shrink_matrix(scan := make_scan((1, 29, 16), (1, 2), (1, 9)), 1, 24)
    if form == "partial Fourier":
        forms.restrict(scan, y=(8, 28))
    expected = without_extra_lines(scan).run()
    if form == "no limits":
        scan.limits = {}
    if form == "limits of the matrix":
        scan.limits[STEP_Y] = 2, 25, 14
    assert_same(scan.run(), expected)


def test_a_wrong_centre_does_not_pass_for_extra_lines():
    scan = make_scan((1, 24, 16), (1, 2), (1, 9))
    scan.limits[STEP_Y] = 0, 23, 15
    with pytest.raises(ExactGrappaError, match="lands at -3"):
        scan.run()


def test_epi_with_a_filter():
    shrink_matrix(scan := Epi((1, 20, 12), errors=(0.7, 2.5, 0, 0)).scan(), 1, 16)
    assert_same(scan.run(filter="hann"), without_extra_lines(scan).run(filter="hann"))


def test_a_series_is_not_held_back_online():
    shrink_matrix(scan := make_scan((1, 28, 16), (1, 2), (1, 9)), 1, 24)
    expected, count = without_extra_lines(scan).run(), len(scan.lines)
    scan.lines += [changed(line, repetition=1) for line in scan.lines]
    assert max(position(line)[1] for line in scan.lines) > 24
    assert lines_read_at_each_volume(scan) == [count + 1, "close"]
    assert_same(output := served(scan), expected, volume=1)
    assert noted(output, "outside the encoded matrix")
