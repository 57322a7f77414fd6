"""A Siemens header whose two spaces share a field of view, but not a matrix."""

import pytest

from tests.support.scans import Scan, assert_same, make_2d, make_scan, noted
from tests.support.served import served


def oversampled(scan, image, interpolation=1):
    """Ask for a (z, y) part of the field of view, as a right Siemens header does."""
    scan.vendor = "SIEMENS"
    scan.recon = [image[0], interpolation * image[1], interpolation * scan.recon[2]]
    scan.recon_fov[:2] = 4.0 * image[0], 4.0 * image[1]
    return scan


@pytest.mark.parametrize(
    ("make", "image", "interpolation", "run", "named"),
    [
        (make_2d, (1, 20), 1, Scan.run, ["phase"]),
        (make_2d, (1, 17), 1, served, ["phase"]),
        (make_2d, (1, 20), 2, Scan.run, ["phase"]),
        (make_scan, (9, 14), 1, Scan.run, ["slice"]),
        (make_scan, (10, 12), 1, Scan.run, ["slice", "phase"]),
    ],
)
def test_it_is_cropped_as_under_the_right_header(make, image, interpolation, run, named):
    expected = (scan := oversampled(make(), image, interpolation)).run()
    assert expected.notes == []
    scan.encoded_fov[:2] = scan.recon_fov[:2]
    output = run(scan)
    assert_same(output, expected)
    fov = output.series[1][0].field_of_view
    assert list(fov) == pytest.approx(scan.recon_fov[::-1])
    assert len(output.notes) == len(named)
    assert all(noted(output, f"{name} oversampling") for name in named)


def test_a_small_excess_gets_only_the_warning():
    scan = make_2d((1, 26, 16))
    scan.recon[1] = 24
    expected = scan.run()
    scan.vendor = "SIEMENS"
    assert_same(output := scan.run(), expected)
    assert noted(output, "not cropped")


@pytest.mark.parametrize(
    "recon",
    [(12, 14, 16), (16, 20, 16), (12, 28, 32), (12, 14, 32), (11, 13, 16)],
    ids=["plain", "reduced resolution", "interpolated", "interpolated along x", "one more line"],
)
def test_right_headers_are_followed_quietly(recon):
    scan = make_scan()
    scan.recon = list(recon)
    expected = scan.run()
    scan.vendor = "SIEMENS"
    assert_same(output := scan.run(), expected)
    assert output.notes == []
