"""Scans that cannot be reconstructed are refused, with their cause."""

import tracemalloc

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support import forms
from tests.support.scans import (
    BOTH,
    ONLY,
    STEP_Y,
    changed,
    make_2d,
    make_scan,
    position,
    space,
    tag,
)


def refused(scan, cause, **settings):
    with pytest.raises(ExactGrappaError, match=cause):
        scan.run(**settings)


@pytest.mark.parametrize("trajectory", ["radial", "goldenangle", "spiral", "other", "Spiral"])
def test_a_trajectory_named_in_the_header(trajectory):
    scan = make_2d()
    scan.trajectory = trajectory
    refused(scan, f"trajectory is '{trajectory.lower()}'.*Cartesian")


@pytest.mark.parametrize("where", ["sequence", "description"])
def test_epi_that_calls_itself_cartesian_is_known_as_epi(where):
    scan = make_2d()
    if where == "sequence":
        scan.tail = tag("sequenceParameters", tag("sequence_type", "EPI"))
    else:
        text = tag("trajectoryDescription", tag("identifier", "ConventionalEPI")) + "</encoding>"
        scan.edits.append(lambda raw: raw.replace(b"</encoding>", text.encode()))
    assert any("some EPI imaging lines" in note for note in scan.run().notes)


@pytest.mark.parametrize(
    "points",
    [
        lambda t, angle: t * np.exp(1j * angle),
        lambda t, angle: t * np.exp(9j * t),
        lambda t, angle: np.sin(2 * t) + 1j * angle,
    ],
    ids=["radial", "spiral", "ramp sampling"],
)
def test_a_trajectory_stored_in_the_lines(points):
    scan = make_2d()
    for index, line in enumerate(scan.lines):
        k = points(np.linspace(-0.5, 0.5, 16), index / 10)
        scan.lines[index] = changed(line, trajectory=np.stack([k.real, k.imag], 1))
    refused(scan, "stored trajector.*Cartesian")


@pytest.mark.parametrize("make", [make_2d, make_scan])
@pytest.mark.parametrize("repetitions", [1, 3])
@pytest.mark.parametrize("flags", [0, BOTH])
def test_undersampling_without_calibration(make, repetitions, flags):
    scan = make(acs=(0, 0))
    scan.lines = [
        changed(a, repetition=r, flags=flags) for r in range(repetitions) for a in scan.lines
    ]
    refused(scan, "no calibration data")


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (tag("parallelImaging", tag("multiband", tag("multiband_factor", 2))), "multi-slice"),
        (tag("trajectoryDescription", tag("identifier", "Wave-CAIPI")), "trajectory is 'wave'"),
    ],
)
def test_an_encoding_that_only_a_block_of_the_header_names(block, cause):
    scan = make_2d()
    scan.edits.append(lambda raw: raw.replace(b"</encoding>", f"{block}</encoding>".encode()))
    refused(scan, cause)


@pytest.mark.parametrize(
    ("make", "unset", "name"),
    [(make_2d, "y", "step_1"), (make_scan, "z", "step_2"), (make_scan, "y", "step_1")],
)
def test_counters_that_are_all_the_same(make, unset, name):
    scan = make(steps=(1, 1), acs=(0, 0))
    scan.lines = [changed(line, **{unset: 0}) for line in scan.lines]
    refused(scan, f"same counter kspace_encode_{name}")


def test_calibration_lines_of_zeros():
    scan = make_2d()
    scan.lines = [changed(a, 0 * a.data) if a.flags else a for a in scan.lines]
    refused(scan, "only zeros")


def test_a_region_that_the_kernel_does_not_fit():
    refused(make_2d(acs=(1, 5)), "does not fit in the calibration region", kernel="3x7x1")
    refused(make_2d(steps=(1, 4), acs=(1, 1)), "calibration region.*too small")


def test_undersampling_that_no_kernel_bridges():
    refused(make_2d((1, 60, 8), (1, 20)), "no kernel can bridge")
    refused(make_2d(), "cannot bridge", kernel="3x1x1")
    refused(make_2d(coils=1), "single coil")


def test_a_scan_that_was_aborted():
    scan = make_2d((1, 48, 8))
    scan.lines = [line for line in scan.lines if position(line)[1] < 32]
    refused(scan, "cut short")


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, -np.inf)])
@pytest.mark.parametrize("where", ["imaging", "embedded", "separate", "noise", "later"])
def test_nan_or_infinity(where, value):
    scan = make_2d()
    if where == "separate":
        forms.separate_calibration(scan)
    if where == "later":
        scan.lines += [changed(line, repetition=1) for line in scan.lines]
    calibration = next(line for line in scan.lines if line.flags & ONLY)
    line = {"imaging": scan.lines[0], "noise": scan.noise[3], "later": scan.lines[-1]}
    line.get(where, calibration).data[2, 15] = value
    refused(scan, "NaN or infinity")


@pytest.mark.parametrize("fields", [{"y": 17}, {"y": 65535}, {"z": 15}, {"y": 60, "flags": ONLY}])
def test_a_line_outside_the_matrix(fields):
    scan = make_scan()
    scan.lines.append(changed(scan.lines[0], **fields))
    refused(scan, "outside the encoded matrix")


def test_a_centre_that_pushes_lines_outside_the_matrix():
    scan = make_2d()
    scan.limits[STEP_Y] = 0, 23, 20
    refused(scan, "lands at -8, outside the encoded matrix")


def test_partitions_in_a_2d_matrix():
    scan = make_scan()
    scan.encoded[0] = scan.recon[0] = 1
    refused(scan, "kspace_encode_step_2.*outside the encoded matrix")


@pytest.mark.parametrize("index", [0, 5, -1])
def test_a_changing_channel_count(index):
    scan = make_2d()
    scan.lines[index] = changed(scan.lines[index], scan.lines[index].data[:3])
    refused(scan, "channel count changes")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"center_sample": 16}, "center_sample"),
        ({"discard_pre": 9, "discard_post": 7}, "discards"),
        ({"sample_time_us": np.nan}, "sample_time_us"),
        ({"sample_time_us": -1}, "sample_time_us"),
        ({"data": np.ones((4, 40))}, "has 40 samples"),
        ({"encoding_space_ref": 1}, "encoding_space_ref"),
        ({"data": np.ones((129, 1))}, "channels is 129, past the limit"),
        ({"data": np.ones((4, 16385))}, "samples in a line is 16,385, past the limit"),
    ],
)
def test_a_line_that_makes_no_sense(fields, cause):
    scan = make_2d()
    scan.lines[1] = changed(scan.lines[1], **fields)
    refused(scan, cause)


def test_a_calibration_scan_with_another_field_of_view():
    forms.separate_calibration(scan := make_2d())
    scan.tail = tag("encoding", space("encodedSpace", (1, 9, 16), (4, 200, 64)))
    scan.lines[:9] = [changed(line, encoding_space_ref=1) for line in scan.lines[:9]]
    refused(scan, "field of view is 200 mm")


@pytest.mark.parametrize(
    ("kept", "cause"),
    [("nothing", "no imaging lines"), ("noise", "--noise"), ("calibration", "no imaging lines")],
)
def test_a_scan_without_imaging_lines(kept, cause):
    scan = make_2d()
    scan.lines = [a for a in scan.lines if a.flags & ONLY and kept == "calibration"]
    scan.noise *= kept != "nothing"
    refused(scan, cause)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda raw: raw[:-30], "broken XML"),
        (lambda raw: raw.replace(b"ACME", b"A & E"), "broken XML.*line 2"),
        (lambda raw: b"", "broken XML"),
        (lambda raw: b"<html/>", "not with ismrmrdHeader"),
        (lambda raw: raw.replace(b"<x>16<", b"<x>many<"), "'many'"),
        (lambda raw: raw.replace(b"<x>64.0<", b"<x>NaN<"), "fieldOfView_mm/x"),
        (lambda raw: raw.replace(b"<y>24<", b"<y>-24<"), "at least 1"),
        (lambda raw: raw.replace(b"<y>24<", b"<y>0<"), "no encoding with a matrixSize"),
        (lambda raw: raw.replace(b"encoding>", b"coding>"), "no encoding"),
        (lambda raw: raw.replace(b"<minimum>0", b"<minimum>99"), "exceeds its maximum"),
    ],
)
def test_a_header_that_makes_no_sense(edit, cause):
    scan = make_2d()
    scan.edits.append(edit)
    refused(scan, cause)


@pytest.mark.parametrize(
    "fields",
    [
        {"encoded": [1, 4097, 16]},
        {"encoded": [2048, 2048, 16]},
        {"encoded": [1024, 1024, 1024]},
        {"recon": [65535, 65535, 65535]},
        {"recon_fov": [4, 1e-3, 64]},
        {"recon_fov": [4, 96, 1e-3]},
        {"recon": [1, 4096, 4096]},
        {"tail": "<a>" + "x" * 2**22 + "</a>"},
        {"tail": "<a/>" * 2**18},
    ],
    ids=lambda fields: str(fields)[:40],
)
def test_sizes_past_the_limits_take_no_memory(fields):
    scan = make_2d()
    scan.run()  # Imports are not the scan's memory.
    vars(scan).update(fields)
    tracemalloc.start()
    try:
        refused(scan, "past the limit|asks for")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("acs", [(1, 9), (0, 0)], ids=["unfinished", "uncalibrated"])
def test_buffered_k_space_is_bounded(acs):
    scan = make_2d(acs=acs)
    counter = "slice" if acs[0] else "repetition"
    scan.lines = [changed(a, **{counter: index}) for index in range(20) for a in scan.lines]
    refused(scan, "k-space.*past the limit", context={"buffer_limit": 60_000})
