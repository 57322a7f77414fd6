"""Averages that differ in phase are kept apart, and those that agree are summed."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.formats.results.stacks import stacks
from tests.support.commands import call
from tests.support.epi import PHASE_CORRECTION, Epi
from tests.support.online import assert_same_images
from tests.support.phases import distance, served, turned, with_object_phase
from tests.support.running import assert_close
from tests.support.scans import (
    BOTH,
    ONLY,
    assert_same,
    changed,
    make_2d,
    make_scan,
    noted,
    position,
)

WARNING = "averages differ in phase"
SHAPE = (1, 33, 18)


def averaged(scan, phases, **options):
    """Return the scan with one average for each phase of the object."""
    result = scan.copy()
    result.lines = [
        line
        for average, phase in enumerate(phases)
        for line in with_object_phase(scan, phase, average, average=average, **options)
    ]
    return result


def ramp(scan, radians):
    """A phase that is 0 at the centre, and changes by so much across y."""
    return radians * np.linspace(-0.5, 0.5, scan.encoded[1])[:, None]


def averages_of(output):
    return [image.average for image in output.series[1]]


def with_separate_acs(scan, acs):
    scan.mode = "separate"
    scan.lines[:0] = [changed(line, flags=ONLY) for line in acs.lines if line.flags]
    return scan


@pytest.mark.parametrize(
    "make", [lambda: make_2d(SHAPE), make_scan, lambda: make_2d(SHAPE, (1, 1), (0, 0))]
)
def test_each_average_is_the_volume_that_it_would_be_as_a_repetition(make):
    scan = averaged(plain := make(), [0, ramp(plain, 4), np.pi])
    output = scan.run()
    assert averages_of(output) == [0, 1, 2]
    assert noted(output, WARNING)
    plain.lines = [changed(line, average=0, repetition=line.idx.average) for line in scan.lines]
    expected = plain.run()
    for series in (1, 20, 400):
        assert_close(output.volumes(series), expected.volumes(series), 1e-4)


@pytest.mark.parametrize("has_prescan", [True, False])
def test_a_separate_acs_serves_every_average(has_prescan):
    scan = with_separate_acs(averaged(make_2d(SHAPE, acs=(0, 0)), [0, 0.5]), make_2d(SHAPE))
    scan.noise = scan.noise * has_prescan
    output = scan.run()
    assert averages_of(output) == [0, 1]
    first, second = output.volumes(1)
    assert distance(second, first) < 0.05
    assert np.angle(np.vdot(first, second)) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_array_equal(*output.volumes(400))


def test_an_embedded_acs_in_the_first_average_serves_the_others():
    scan = averaged(make_2d(SHAPE), [0, 2])
    scan.lines = [
        changed(line, flags=0) if line.idx.average else line
        for line in scan.lines
        if not (line.idx.average and line.flags == ONLY)
    ]
    first, second = scan.run().volumes(1)
    assert distance(second, first) < 0.05


@pytest.mark.parametrize("signal", [0, 1, 3, 200, 1e5])
@pytest.mark.parametrize("make", [lambda: make_2d(SHAPE), make_scan])
def test_averages_that_agree_are_summed_at_any_snr(make, signal):
    scan = averaged(make(), [0, 0, 0], signal=signal)
    scan.lines = [line for line in scan.lines if line.idx.average < 2 or line.flags & BOTH]
    output = scan.run()
    assert averages_of(output) == [0]
    assert not noted(output, WARNING)


@pytest.mark.parametrize("second", [0.1, 0.4j], ids=["a harmless phase", "another magnitude"])
def test_other_differences_are_summed(second):
    assert averages_of(averaged(make_2d(SHAPE), [0, second]).run()) == [0]


@pytest.mark.parametrize(("phase", "expected"), [(0, [0]), (0.6, [0, 1, 2])])
def test_averages_on_alternating_lines(phase, expected):
    scan = averaged(make_2d(SHAPE, (1, 1), (0, 0)), [0, phase, 0])
    scan.lines = [a for a in scan.lines if (position(a)[1] + a.idx.average) % 2 == 0]
    assert averages_of(with_separate_acs(scan, make_2d(SHAPE)).run()) == expected


@pytest.mark.parametrize("protocol", [Epi((1, 32, 16), (1, 2), "epi", (1, 16)), Epi((6, 12, 12))])
def test_a_phase_that_the_navigators_of_epi_lack(protocol):
    rng = np.random.default_rng(0)
    expected = (scan := protocol.scan(rng)).run()
    scan.lines += [
        line if line.flags & PHASE_CORRECTION else turned(line, 2.5, average=1)
        for line in protocol.imaging(rng)
    ]
    output = scan.run()
    assert averages_of(output) == [0, 1]
    assert_same(output, expected)
    assert distance(output.volumes(1)[1], expected.image) < 0.05


def two_slices_one_blank():
    plain = make_2d(SHAPE)
    scan = averaged(plain, [0, 2], signal=0)
    scan.lines += averaged(plain, [0, 2], slice=1, position=(0, 0, 4)).lines
    directions = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    scan.lines = [changed(line, **directions) for line in scan.lines]
    return scan


def test_a_blank_slice_follows_its_stack():
    (stack,) = stacks(two_slices_one_blank().run().series[1])
    assert [counters.average for counters in stack.volumes] == [0, 1]
    assert [len(images) for images in stack.volumes.values()] == [2, 2]


def test_python_and_the_report_keep_the_averages_apart(tmp_path):
    path, result = two_slices_one_blank().write(tmp_path / "scan.h5"), tmp_path / "result.h5"
    assert call("replay", path, "-o", result).returncode == 0
    with pytest.warns(exact_grappa.ExactGrappaWarning):
        found = (
            exact_grappa.replay(path).counters,
            exact_grappa.read_result(result).counters,
            [volume.counters for volume in exact_grappa.read_scan(path)],
        )
    for counters in found:
        assert [(each["slice"], each["average"]) for each in counters] == list(np.ndindex(2, 2))
    assert call("report", result, "-o", page := tmp_path / "page.html").returncode == 0
    assert "average 1" in page.read_text()


def test_online_with_repetitions():
    plain = make_2d(SHAPE)
    scan = averaged(plain, [0, 0])
    scan.lines += averaged(plain, [0, 2], repetition=1).lines
    scan.lines += averaged(plain, [0, 0], repetition=2).lines
    online, offline = served(scan)
    keys = [(image.repetition, image.average) for image in online.series[1]]
    assert keys == [(0, 0), (1, 0), (1, 1), (2, 0)]
    assert noted(online, WARNING)
    assert_same_images(online.series, offline.series)
