"""fastMRI's prostate files, BART's further dimensions, and an ACS in an array of its own."""

import numpy as np
import pytest
import scipy.io

from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.array_files import (
    convert,
    converted,
    result,
    served,
    without_prescan,
    write_cfl,
    write_fastmri,
    zero_filled,
)
from tests.support.running import assert_close, run
from tests.support.scans import ONLY, assert_same, changed, make_2d, make_scan, noted, position


def separately_calibrated(make, acs_lines, **options):
    """Return a scan with a separate ACS of these (z, y) slices, its k-space, and that ACS."""
    scan, full = without_prescan(make(acs=(1, 1), **options)), make(steps=(1, 1), seed=1, **options)
    kspace, in_acs = zero_filled(scan), np.zeros(scan.encoded[:2], bool)
    in_acs[acs_lines] = True
    acs = [changed(line, flags=ONLY) for line in full.lines if in_acs[position(line)]]
    scan.mode, scan.lines = "separate", acs + scan.lines
    return scan, kspace, zero_filled(full)[(slice(None), *acs_lines)]


@pytest.mark.parametrize(
    ("make", "acs_lines"), [(make_2d, np.s_[:, 7:18]), (make_scan, np.s_[2:10, 3:12])]
)
def test_an_acs_array_is_a_separate_calibration(tmp_path, make, acs_lines):
    scan, kspace, acs = separately_calibrated(make, acs_lines)
    expected = scan.run()
    np.savez(path := tmp_path / "k.npz", kspace=[kspace, kspace], acs=acs)
    options = "--variable", "kspace", "--acs", path
    output = result(converted(path, "repetition,coil,z,y,x", *options))
    assert output.attribute("Calibration") == "separate"
    assert_same(output, expected, volume=1)
    assert_close(served(tmp_path / "scan.h5").gfactor, expected.gfactor, 1e-4)

    cfl, acs_cfl = write_cfl(tmp_path / "k.cfl", kspace), write_cfl(tmp_path / "a.cfl", acs)
    assert convert(cfl, "--acs", acs_cfl, "--force").returncode == 0
    assert_same(result(tmp_path / "scan.h5"), expected)


def test_each_slice_has_its_own_acs_which_may_have_a_shorter_readout(tmp_path):
    full = zero_filled(make_2d((1, 32, 32), (1, 1), noise=0.01))[:, 0]
    slices = np.array([full, full[::-1]])
    np.save(path := tmp_path / "k.npy", slices * (np.arange(32)[:, None] % 2 == 0))
    scipy.io.savemat(acs := tmp_path / "a.mat", {"data": {"ref": slices[..., 8:24, 8:24]}})
    output = result(converted(path, "slice,coil,y,x", "--acs", acs), image="magnitude")
    np.save(path, slices)
    expected = result(converted(path, "slice,coil,y,x"), image="magnitude").volumes(1)
    assert np.linalg.norm(output.volumes(1) - expected) < 0.05 * np.linalg.norm(expected)
    assert not noted(output, "calibration lines")


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((2, 3, 8, 16), "axis coil"), ((1, 4, 8, 16), "axis slice"), ((2, 4, 8, 20), "axis x")],
)
def test_an_acs_that_does_not_fit_is_refused(tmp_path, shape, cause):
    np.save(path := tmp_path / "k.npy", [zero_filled(make_2d())[:, 0]] * 2)
    np.save(acs := tmp_path / "a.npy", np.ones(shape, complex))
    done = convert(path, "--axes", "slice,coil,y,x", "--acs", acs)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


def test_an_acs_is_refused_for_a_scan_that_is_no_array(tmp_path):
    acs = write_cfl(tmp_path / "a.cfl", zero_filled(make_2d()))
    done = convert(make_2d().write(tmp_path / "raw.h5"), "--acs", acs)
    assert (done.returncode, "--acs is for" in done.stderr) == (2, True), done.stderr


def as_prostate(path, scan, averages, acs):
    """Write (coil, 1, y, x) arrays as one slice, with the scan's header."""
    kspace = np.array(averages).transpose(0, 2, 1, 4, 3)
    return write_fastmri(path, kspace, scan.xml(), calibration_data=acs.transpose(1, 0, 3, 2))


@pytest.mark.parametrize("starts", [(0, 1, 0), (0, 0)])
def test_a_prostate_file_is_its_scan_with_averages(tmp_path, starts):
    scan, _, acs = separately_calibrated(make_2d, np.s_[:, 7:18])
    scan.lines = [line for line in scan.lines if line.flags]
    averages = [make_2d(acs=(1, 0), start=start, seed=2 + n) for n, start in enumerate(starts)]
    for number, average in enumerate(averages):
        scan.lines += [changed(line, average=number) for line in average.lines]
    scan.recon, scan.recon_fov = [1, 24, 16], [4.0, 64.0, 64.0]  # Cropped and interpolated along y.
    scan.tail = "<experimentalConditions><H1resonanceFrequency_Hz>1</H1resonanceFrequency_Hz>"
    scan.tail += "</experimentalConditions>"
    path = as_prostate(tmp_path / "k.h5", scan, list(map(zero_filled, averages)), acs)
    assert_same(result(path), scan.run())


def test_the_diffusion_images_of_a_prostate_file_are_not_averaged(tmp_path):
    scan, kspace, acs = separately_calibrated(make_2d, np.s_[:, 7:18])
    ramp = "<userParameterLong><name>rampUpTime</name><value>100</value></userParameterLong>"
    description = f"<trajectoryDescription>{ramp}</trajectoryDescription>".encode()
    scan.trajectory = "epi"
    scan.edits = [lambda xml: xml.replace(b"</trajectory>", b"</trajectory>" + description)]
    with open_scan(as_prostate(tmp_path / "k.h5", scan, [kspace, kspace / 2], acs)) as stored:
        output = run(stored.header.xml, stored.messages)
    assert_close(output.volumes(1)[1], output.image / 2, 1e-5)
    assert noted(output, "not regridded")


def bart_sizes(kspace, further):
    sizes = dict(enumerate(kspace.shape[::-1])) | further
    return [sizes.get(dimension, 1) for dimension in range(16)]


@pytest.mark.parametrize(
    ("further", "counters"),
    [
        ({6: 2}, ["phase"]),
        ({11: 2}, ["phase"]),
        ({6: 2, 11: 2}, ["set", "phase"]),
        ({12: 2}, ["set"]),
        ({6: 2, 11: 2, 12: 2}, ["contrast", "set", "phase"]),
    ],
)
def test_barts_images_get_their_counters(tmp_path, further, counters):
    kspace = np.ones((2, 1, 4, 4))
    numbers = 1 + np.arange(2 ** len(further)).reshape([2] * len(further))
    values = np.multiply.outer(numbers, kspace)
    with open_scan(write_cfl(tmp_path / "k.cfl", values, bart_sizes(kspace, further))) as scan:
        lines = list(scan.messages)
    assert len(lines) == 4 * numbers.size
    for line in lines:
        assert line.data[0, 0] == numbers[tuple(getattr(line.idx, name) for name in counters)]


@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_barts_segments_make_one_volume(tmp_path, make):
    scan = without_prescan(make())
    kspace = zero_filled(scan)
    segment_of_line = np.arange(kspace.shape[2])[:, None] % 3
    values = np.array([kspace * (segment_of_line == segment) for segment in range(3)])
    output = result(write_cfl(tmp_path / "k.cfl", values, bart_sizes(kspace, {12: 3})))
    assert len(output.series[1]) == 1
    assert_same(output, scan.run())
