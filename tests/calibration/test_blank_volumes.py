"""A first volume of zeros changes nothing in the volumes that follow it."""

import numpy as np
import pytest

from tests.assembly.test_stored import zero_filled
from tests.support import forms
from tests.support.running import assert_close
from tests.support.scans import ONLY, changed, make_2d, make_scan, noted
from tests.support.served import served


def with_blank_first(scan, counter, spared=0):
    """Put a volume of zeros before two copies of the scan's. Lines with `spared` come only once."""
    series, rest = scan.copy(), [line for line in scan.lines if not line.flags & spared]
    series.lines = [line for line in scan.lines if line.flags & spared]
    series.lines += [changed(a, (n > 0) * a.data, **{counter: n}) for n in range(3) for a in rest]
    return series


def by_counter(output, number, counter):
    return {getattr(image, counter): abs(image.data[0]) for image in output.series[number]}


def assert_later_volumes_equal(output, expected, counter):
    for number in (1, 20, 400):
        for index in (1, 2):
            assert_close(
                by_counter(output, number, counter)[index], abs(expected.volumes(number)[0]), 1e-4
            )
    assert not noted(output, "incomplete")


def unflagged(scan):
    scan.lines, scan.acceleration = [changed(line, flags=0) for line in scan.lines], ()
    return scan


@pytest.mark.parametrize("counter", ["repetition", "slice", "phase"])
@pytest.mark.parametrize("has_flags", [True, False], ids=["flagged", "unflagged"])
@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_a_zero_filled_stream_leaves_it_out(make, has_flags, counter):
    scan = make() if has_flags else unflagged(make())
    output = with_blank_first(zero_filled(scan), counter).run()
    assert_later_volumes_equal(output, scan.run(), counter)
    assert len(output.series[20]) == 2
    assert noted(output, f"{counter} 0 is left out: its imaging lines hold only zeros")


@pytest.mark.parametrize("counter", ["repetition", "phase"])
def test_a_separate_acs_outlives_the_blank_volume_that_brought_it(counter):
    scan = make_2d()
    imaging = forms.separate_calibration(scan)
    expected, reference = scan.run(), scan.lines[: -len(imaging)]
    scan.lines = imaging
    series = with_blank_first(zero_filled(scan), counter)
    series.lines[:0] = reference
    assert_later_volumes_equal(series.run(), expected, counter)


def test_online_too():
    scan = unflagged(make_2d())
    output = served(with_blank_first(zero_filled(scan), "repetition"))
    assert_later_volumes_equal(output, scan.run(), "repetition")
    assert len(output.series[20]) == 2


@pytest.mark.parametrize("has_prescan", [True, False], ids=["prescan", "no prescan"])
@pytest.mark.parametrize("counter", ["repetition", "phase"])
@pytest.mark.parametrize("form", ["embedded", "separate", "unflagged", "fully sampled"])
def test_another_stream_sends_it_with_the_maps_of_its_mask(form, counter, has_prescan):
    scan = make_2d(steps=(1, 1), acs=(0, 0)) if form == "fully sampled" else make_2d()
    scan.noise = scan.noise if has_prescan else []
    if form == "separate":
        forms.separate_calibration(scan)
    if form == "unflagged":
        unflagged(scan)
    expected = scan.run()
    output = with_blank_first(scan, counter, ONLY * (form == "separate")).run()
    assert_later_volumes_equal(output, expected, counter)
    assert not by_counter(output, 1, counter)[0].any()
    if form == "fully sampled":
        assert list(by_counter(output, 1, counter)) == [0, 1, 2]
    gfactor = by_counter(output, 20, counter)[0]
    if form == "embedded":  # Calibration-only lines of zeros are never used, so its mask differs.
        assert np.ptp(gfactor) > 0.1
    else:
        np.testing.assert_allclose(gfactor, expected.gfactor, rtol=1e-4)
