"""Forms that hold the clean scan's samples give the clean scan's image and maps."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import forms
from tests.support.oracle import exact_prescan
from tests.support.running import assert_close
from tests.support.scans import (
    BOTH,
    DWELL,
    ONLY,
    PINNED,
    SIGNAL,
    STEP_Z,
    assert_same,
    changed,
    coil_images,
    make_2d,
    make_scan,
    noted,
    position,
)


def partial_everything():
    scan = make_scan((14, 18, 16))
    forms.restrict(scan, z=(2, 13), y=(4, 17))
    forms.asymmetric_echo(scan)
    forms.unequal_averages(scan)
    return scan


def separate():
    forms.separate_calibration(scan := make_scan(shift=1))
    return scan


def shuttered():
    forms.shutter(scan := make_scan((22, 24, 8)))
    return scan


BASES = {
    "3D": make_scan,
    "2D": make_2d,
    "odd": lambda: make_scan((11, 13, 15)),
    "partial": partial_everything,
    "separate": separate,
    "shutter": shuttered,
    "full": lambda: make_scan((4, 6, 16), (1, 1), (0, 0)),
}


@cache
def clean(base, **settings):
    scan = BASES[base]()
    return scan, scan.run(**settings)


def test_the_clean_scan_shows_the_object():
    truth = SIGNAL * np.linalg.norm(coil_images((1, 48, 32), 8), axis=0)
    image = abs(make_2d((1, 48, 32), acs=(1, 17), coils=8).run().image)
    assert np.linalg.norm((image - truth)[truth > 0]) < 0.03 * np.linalg.norm(truth)


@pytest.mark.parametrize("base", ["2D", "partial"])
@pytest.mark.parametrize("name", forms.SAME)
def test_each_form(name, base):
    scan, expected = clean(base)
    output = forms.applied(scan, [name]).run()
    assert len(output.series[1]) == 1
    assert_same(output, expected)
    told = "set aside|exact copies" + "|alternates" * (name == "alternate_lines_reversed")
    assert [note for note in output.notes if not re.search(told, note)] == expected.notes


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(BASES)), st.sets(st.sampled_from(list(forms.SAME)), min_size=3))
def test_forms_combined_at_random(base, names):
    scan, expected = clean(base)
    assert_same(forms.applied(scan, names).run(), expected)


@pytest.mark.parametrize("base", BASES)
def test_all_forms_at_once(base):
    scan, expected = clean(base)
    assert_same(forms.applied(scan, forms.SAME).run(), expected)


@pytest.mark.parametrize("factor", [1.25, 1.5, 2, 4])
@pytest.mark.parametrize("header", ["both", "field of view only", "neither"])
def test_oversampling(factor, header):
    scan, expected = clean("3D")
    forms.oversample(scan := scan.copy(), factor)
    scan.noise += exact_prescan(scan.covariance, 16, DWELL, seed=1)  # Ample in a narrow band too.
    if header != "both":
        scan.encoded[2] = 16
    if header == "neither":
        scan.encoded_fov[2] = 64
    output = scan.run()
    assert_same(output, expected)
    assert tuple(output.series[1][0].field_of_view) == (64, 56, 48)


@pytest.mark.parametrize(("early", "late"), [(8, 0), (0, 8), (12, 0)])
def test_an_asymmetric_echo_with_oversampling_that_the_header_omits(early, late):
    forms.oversample(scan := make_2d())
    forms.asymmetric_echo(scan, early, late)
    expected = scan.run()
    scan.encoded[2], scan.encoded_fov[2] = 16, 64
    assert_same(scan.run(), expected)


def test_discarded_samples_equal_absent_ones():
    short, marked = make_2d(), make_2d()
    forms.asymmetric_echo(short, 3, 2)
    marked.lines = [changed(line, discard_pre=3, discard_post=2) for line in marked.lines]
    assert_same(marked.run(), short.run())


@pytest.mark.parametrize("others", [[], ["discarded_samples"]])
def test_a_centre_sample_left_at_zero(others):
    scan, expected = clean("2D")
    scan = forms.applied(scan, others)
    scan.lines = [changed(line, center_sample=0) for line in scan.lines]
    assert_same(scan.run(), expected)


def test_every_second_contrast_reversed_with_an_asymmetric_echo():
    forms.asymmetric_echo(scan := make_2d())
    expected = scan.run()
    echoes = ((a, changed(forms.reverse(a), contrast=1)) for a in scan.lines)
    scan.lines = [line for pair in echoes for line in pair]
    output = scan.run()
    for volume in (0, 1):
        assert_same(output, expected, volume)


def test_siemens_lines_without_centres_follow_the_header():
    scan, expected = clean("partial")
    scan = forms.applied(scan, ["counters_from_zero"])
    scan.vendor = "Siemens Healthineers"
    assert_same(scan.run(), expected)


def test_siemens_lines_carry_the_partition_centre_too():
    scan, expected = clean("partial")
    scan = forms.applied(scan, ["counters_from_zero", "siemens_centres_in_the_lines"])
    scan.limits[STEP_Z] = (*scan.limits[STEP_Z][:2], 7)
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("limit", [None, (0, 0, 0), (0, 1, 1), (0, -1, 0)])
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_2d_data_with_any_encoded_z(depth, limit):
    scan, expected = clean("2D")
    scan = scan.copy()
    scan.encoded[0] = scan.recon[0] = depth
    del scan.limits[STEP_Z]
    if limit:
        scan.limits[STEP_Z] = limit
    assert_same(scan.run(), expected)


def test_2d_data_whose_encoded_z_counts_the_slices():
    scan, expected = clean("2D")
    scan = scan.copy()
    scan.encoded[0] = scan.recon[0] = 9
    output = scan.run()
    assert_same(output, expected)
    assert noted(output, "taken as 2D")


@pytest.mark.parametrize("base", ["3D", "2D", "odd", "full"])
@pytest.mark.parametrize(
    "limits",
    [
        lambda _: {},
        lambda limits: dict.fromkeys(limits, (0, 0, 0)),
        lambda limits: {name: value[:2] for name, value in limits.items()},
        lambda limits: {name: (*value[:2], 0) for name, value in limits.items()},
    ],
    ids=["absent", "zeros", "no centre", "centre 0"],
)
def test_limits_that_were_not_filled_in(base, limits):
    scan, expected = clean(base)
    scan = scan.copy()
    scan.limits = limits(scan.limits)
    assert_same(scan.run(), expected)


def test_partial_fourier_without_limits_is_not_filled():
    forms.restrict(scan := make_2d(), y=(6, 23))
    expected = scan.run()
    scan.limits = {}
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("absent", ["recon", "fields of view", "zero recon"])
def test_spaces_that_were_not_filled_in(absent):
    scan, expected = clean("3D")
    scan = scan.copy()
    if absent == "fields of view":
        scan.encoded_fov = scan.recon_fov = None
    else:
        scan.recon = None if absent == "recon" else [0, 0, 0]
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_wide_text(encoding):
    scan, expected = clean("2D")
    scan = scan.copy()
    scan.edits.append(lambda raw: raw.decode().encode(encoding))
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("prescan", [True, False])
def test_any_unit(scale, prescan):
    scan = make_2d((1, 48, 32))
    scan.noise *= prescan
    expected = scan.run()
    scan.lines, scan.noise = (
        [changed(a, scale * a.data) for a in some] for some in (scan.lines, scan.noise)
    )
    output = scan.run()
    assert_close(output.image / scale, expected.image, 1e-4)
    np.testing.assert_allclose(output.noise / scale, expected.noise, rtol=1e-4)


@pytest.mark.parametrize("count", [2, 3])
def test_equal_averages_lower_the_noise_and_keep_g(count):
    expected = (scan := make_scan(noise=count**-0.5)).run(**PINNED)
    quieter = scan.copy()
    quieter.noise = [changed(line, line.data / count**0.5) for line in scan.noise]
    offsets = 5 * (np.arange(count) - (count - 1) / 2)
    scan.lines = [
        changed(a, a.data + offset, average=i)
        for i, offset in enumerate(offsets)
        for a in scan.lines
    ]
    assert_same(scan.run(**PINNED), expected, noise_ratio=count**-0.5)
    assert_same(output := scan.run(), quieter.run())
    assert output.notes == []


def test_lines_that_recur_without_an_average_counter_are_pointed_out():
    scan, expected = clean("2D", **PINNED)
    scan = scan.copy()
    scan.lines = [changed(a, a.data + offset) for offset in (-1, 1) for a in scan.lines]
    output = scan.run(**PINNED)
    assert_same(output, expected, noise_ratio=0.5**0.5)
    assert noted(output, "recur with the same counters")


def test_what_is_set_aside_is_counted():
    output = forms.applied(clean("3D")[0], ["lines_that_are_not_image_data", "waveforms"]).run()
    counts = [f"{len(flags)} {kind}" for kind, flags in sorted(forms.NOT_IMAGE_DATA.items())]
    assert f"set aside as not image data: {', '.join(counts)}, 1 waveform" in output.notes


def test_alternating_lines_may_be_epi():
    assert noted(
        forms.applied(clean("2D")[0], ["alternate_lines_reversed"]).run(), "if this is EPI"
    )


@pytest.mark.parametrize("mode", ["embedded", ""])
@pytest.mark.parametrize("flagging", ["between only", "copies", "some copies", "all imaging"])
def test_embedded_calibration_however_it_is_flagged(mode, flagging):
    scan, expected = clean("3D")
    scan = scan.copy()
    scan.mode = mode
    on_lattice = [a for a in scan.lines if a.flags & BOTH]
    if flagging == "all imaging":
        scan.lines = [changed(a, flags=BOTH) if a.flags & ONLY else a for a in scan.lines]
    elif flagging == "some copies":
        scan.lines += [changed(a, flags=ONLY) for a in on_lattice[::2]]
    else:
        scan.lines = [changed(a, flags=a.flags & ONLY) for a in scan.lines]
        scan.lines += [changed(a, flags=ONLY) for a in on_lattice if flagging == "copies"]
    assert_same(scan.run(), expected)


@pytest.mark.parametrize("base", ["3D", "2D", "odd", "partial", "shutter"])
@pytest.mark.parametrize("parallel_imaging", [True, False])
def test_without_flags_the_centre_is_found_and_named(base, parallel_imaging):
    scan, expected = clean(base)
    scan = scan.copy()
    flagged = {position(line) for line in scan.lines if line.flags}
    scan.lines = [changed(line, flags=0) for line in scan.lines]
    scan.acceleration = scan.acceleration if parallel_imaging else None
    output = scan.run()
    assert_same(output, expected)
    assert noted(output, f"using the fully sampled centre, {len(flagged)} lines")


def test_a_wrong_acceleration_in_the_header_changes_nothing():
    scan, expected = clean("3D")
    scan = scan.copy()
    scan.acceleration = 3, 1
    assert_same(scan.run(), expected)
