"""What converters do to signs, centres, flags and calibration scans."""

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support import forms
from tests.support.running import assert_close
from tests.support.scans import (
    ONLY,
    STEP_Y,
    STEP_Z,
    assert_same,
    bit,
    changed,
    make_2d,
    make_scan,
    noted,
    position,
)

SURFACE_COIL = bit(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)


@pytest.mark.parametrize("shape", [(8, 10, 12), (7, 9, 11)])
def test_siemens_samples_are_conjugated_and_left_unaltered(shape):
    scan = make_scan(shape, (1, 1), (0, 0), coils=1, point=(2, 7, 3), noise=0)
    expected, scan.vendor = scan.run(), "Siemens"
    scan.lines = [changed(a, a.data.conj(), read_dir=(1, 0, 0)) for a in scan.lines]
    before = [line.to_bytes() for line in scan.lines]
    assert_close(scan.run().image, expected.image, 1e-4)
    assert [line.to_bytes() for line in scan.lines] == before


@pytest.mark.parametrize("shape", [(12, 14, 16), (11, 13, 16)])
@pytest.mark.parametrize(("name", "off"), [(STEP_Y, -1), (STEP_Z, -1), (STEP_Y, 1)])
def test_limits_that_fill_the_matrix_with_a_centre_one_off(shape, name, off):
    expected = (scan := make_scan(shape)).run()
    scan.limits[name] = (*scan.limits[name][:2], scan.limits[name][2] + off)
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("samples", [15, 16])
def test_oversampling_that_only_the_header_still_has(samples):
    expected = (scan := make_2d((1, 24, samples))).run()
    scan.encoded[2], scan.encoded_fov[2] = 2 * samples, 8 * samples
    output = scan.run()
    assert_same(output, expected)
    assert noted(output, "oversampling")


@pytest.mark.parametrize("rows", [range(10, 15), [4]])
@pytest.mark.parametrize("options", [{}, {"steps": (1, 1), "acs": (0, 0)}])
def test_lines_with_the_surface_coil_flag_that_fill_gaps(options, rows):
    expected = (scan := make_2d(**options)).run()
    for line in scan.lines:
        line.flags |= SURFACE_COIL * (position(line)[1] in rows)
    output = scan.run()
    assert_same(output, expected)
    assert output.notes == []


def test_a_correction_scan_does_not_fill_skipped_lines():
    expected = (scan := make_2d()).run()
    scan.lines[:0] = [changed(scan.lines[0], y=y, flags=SURFACE_COIL) for y in (1, 3)]
    assert_same(scan.run(), expected)


def test_a_volume_with_the_surface_coil_flag_throughout_is_named():
    scan = make_2d()
    scan.vendor, flagged = "SIEMENS", [changed(a, slice=1, flags=SURFACE_COIL) for a in scan.lines]
    scan.lines += flagged
    assert noted(scan.run(), "slice 1 is left out: all its lines are flagged as surface-coil")
    scan.lines = flagged
    with pytest.raises(ExactGrappaError, match="surface-coil"):
        scan.run()


def slices(order, shift=0, imaged=3):
    """Each slice has its channels in another order, so that only its own ACS fits it."""
    imaging = forms.separate_calibration(scan := make_2d())
    block = scan.lines[:9]

    def placed(lines, index, counter, shift=0):
        at = {"slice": counter, "position": (0, 0, 10 * index + shift)}
        return [changed(a, np.roll(a.data, index, 0), **at) for a in lines]

    scan.lines = [a for n, index in enumerate(order) for a in placed(block, index, n, shift)]
    for repetition, index in np.ndindex(2, imaged):
        scan.lines += [changed(a, repetition=repetition) for a in placed(imaging, index, index)]
    return scan


def test_calibration_slices_are_matched_by_position():
    output = slices([1, 2, 0]).run()
    assert_close(output.volumes(1), slices(range(3)).run().volumes(1), 1e-5)
    assert output.notes == []


def test_calibration_slices_that_match_no_image_are_pointed_out():
    assert noted(slices(range(3), shift=4).run(), "position is 4 mm")
    assert noted(slices(range(3), imaged=2).run(), "slices (2) have calibration lines, but no")


@pytest.mark.parametrize("form", ["without oversampling", "shorter", "slower"])
def test_a_calibration_readout_is_doubted_only_if_its_field_of_view_differs(form):
    forms.separate_calibration(scan := make_2d((1, 24, 32)))
    plain = scan.lines[:9]
    forms.oversample(scan)
    scan.lines[:9] = {
        "without oversampling": [changed(line, sample_time_us=10) for line in plain],
        "shorter": [forms.cut_echo(line, 16, 16) for line in scan.lines[:9]],
        "slower": [changed(line, sample_time_us=10) for line in scan.lines[:9]],
    }[form]
    assert all(line.flags & ONLY for line in scan.lines[:9])
    assert noted(scan.run(), "another field of view") == (form == "without oversampling")
