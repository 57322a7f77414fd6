"""A converted Siemens scan has lost the factors of its switched receiver gain, and says so."""

import ismrmrd
import pytest

from tests.support.phases import served
from tests.support.scans import bit, changed, make_2d, make_scan, noted, position

SURFACE_COIL = bit(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)


@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_flagged_imaging_lines_name_the_gain_and_the_remedy(make):
    scan = make()
    scan.vendor = "SIEMENS"
    for line in scan.lines:
        line.flags |= SURFACE_COIL * (abs(position(line)[1] - scan.encoded[1] // 2) < 3)
    for output in served(scan):
        assert noted(output, "switched receiver gain")
        assert noted(output, ".dat")


def test_a_true_correction_scan_is_set_aside_without_that_warning():
    scan = make_2d()
    scan.vendor = "SIEMENS"
    scan.lines[:0] = [changed(line, flags=SURFACE_COIL) for line in scan.lines[:4]]
    assert scan.run().notes == ["set aside as not image data: 4 surface-coil correction"]
