"""The correction echoes of spin-echo trains remove the phase errors of their segments."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.common.settings import Settings
from exact_grappa.mrd.header import parse_header
from tests.support.epi import PHASE_CORRECTION, all_responses, image_lines
from tests.support.online import assert_same_images
from tests.support.phases import distance, served, turned, with_object_phase
from tests.support.running import assert_close
from tests.support.scans import ONLY, assert_same, changed, make_2d, make_scan, noted, position

SEGMENTS = 4
APPLIED, UNUSABLE = "aligned by their phase-correction lines", "are not corrected"


def spin_echoes(scan, size=1.0, seed=0, flags=0, signal=200, **fields):
    """Return a train of correction echoes and the scan's lines, with errors of this `size`."""
    depth, height, width = scan.encoded
    x = (np.arange(width) - width // 2) / width
    errors = [size * (-1) ** echo * (0.5 + 0.1 * echo + 1.5 * x) for echo in range(SEGMENTS)]
    centre = scan.copy()
    centre.lines = [changed(scan.lines[0], z=depth // 2, y=height // 2, flags=PHASE_CORRECTION)]
    lines = []
    for echo, error in enumerate(errors):
        (line,) = with_object_phase(centre, 0, [seed, echo], signal, flags=PHASE_CORRECTION | flags)
        lines.append(turned(line, error, segment=echo, **fields))
    for line in scan.lines:
        echo = position(line)[1] // 2 % SEGMENTS
        lines.append(turned(line, errors[echo], segment=echo, **fields))
    return lines


def with_lines(scan, lines):
    result = scan.copy()
    result.lines = lines
    return result


def with_separate_acs():
    scan, acs = make_2d(acs=(0, 0)), make_2d(acs=(1, 13), seed=1)
    acs.lines = [changed(line, flags=ONLY) for line in acs.lines if line.flags]
    scan.mode = "separate"
    return scan, acs


@pytest.mark.parametrize("make", [make_2d, make_scan, lambda: make_2d((1, 25, 15), (1, 1), (0, 0))])
def test_the_image_is_that_of_the_clean_scan(make):
    expected, lines = (scan := make()).run(), spin_echoes(scan)
    assert distance(with_lines(scan, lines[SEGMENTS:]).run().image, expected.image) > 0.1
    output = with_lines(scan, lines).run()
    assert distance(output.image, expected.image) < 0.01
    assert noted(output, APPLIED)
    assert not noted(output, "set aside")


@pytest.mark.parametrize("has_own_echoes", [True, False])
def test_a_separate_acs_is_corrected_too(has_own_echoes):
    scan, acs = with_separate_acs()
    expected = with_lines(scan, acs.lines + scan.lines).run()
    if has_own_echoes:
        lines = spin_echoes(acs, -0.7, flags=ONLY) + spin_echoes(scan)
    else:
        lines = spin_echoes(acs)[SEGMENTS:] + spin_echoes(scan)
    output = with_lines(scan, lines).run()
    assert distance(output.image, expected.image) < 0.02
    assert not noted(output, "set aside")


def test_slices_and_repetitions_take_their_own_latest_echoes_online():
    expected = (scan := make_2d()).run()
    lines = spin_echoes(scan, 1) + spin_echoes(scan, -1, slice=1)
    lines += spin_echoes(scan, 0.5, repetition=1)
    lines += spin_echoes(scan, -1, slice=1, repetition=1)[SEGMENTS:]
    online, offline = served(with_lines(scan, lines))
    assert_same_images(online.series, offline.series)
    assert [distance(image, expected.image) < 0.01 for image in online.volumes(1)] == [True] * 4


@pytest.mark.parametrize("signal", [0, 3, 200])
def test_echoes_that_agree_change_nothing(signal):
    expected = (scan := make_2d(signal=signal)).run()
    output = with_lines(scan, spin_echoes(scan, 0, signal=signal)).run()
    assert_same(output, expected)
    assert output.notes == expected.notes


def test_a_single_echo_is_set_aside():
    expected, lines = (scan := make_2d()).run(), spin_echoes(scan, 0)
    output = with_lines(scan, lines[SEGMENTS - 1 :]).run()
    assert_same(output, expected)
    assert output.notes == ["set aside as not image data: 1 phase correction"]


def test_an_echo_for_every_line_is_not_kept():
    echo, *_ = spin_echoes(scan := make_2d(), 0)
    collector = Collector(parse_header(scan.xml()), Settings(), 2**30, print)
    (finished,) = collector.collect(each for line in scan.lines for each in (echo, line))
    (shot,) = finished.volumes[0].imaging.shots.values()
    assert len(shot.navigators) == 1


def test_echoes_that_cannot_serve_are_named():
    lines = spin_echoes(scan := make_2d())
    without_signal = spin_echoes(scan, signal=0)
    slice_without_echoes = lines + spin_echoes(scan, slice=1)[SEGMENTS:]
    for faulty in (lines[1:], without_signal, slice_without_echoes):
        assert noted(with_lines(scan, faulty).run(), UNUSABLE)


@pytest.mark.parametrize(
    ("shape", "steps", "settings"),
    [((1, 10, 6), (1, 2), {}), ((1, 10, 6), (1, 2), {"filter": "hann"}), ((4, 8, 4), (2, 1), {})],
)
def test_the_noise_map_is_that_of_impulses(shape, steps, settings):
    scan, acs = (make_scan(shape, steps, size, coils=2) for size in ((0, 0), shape[:2]))
    scan.mode = "separate"
    scan.lines = [changed(line, flags=ONLY) for line in acs.lines] + spin_echoes(scan)
    output, responses = all_responses(scan, **settings)
    assert noted(output, APPLIED)
    assert len(responses) == len(image_lines(scan)) * shape[2] * 2
    variance = (abs(responses) ** 2).sum(axis=0)
    np.testing.assert_allclose(output.noise, np.sqrt(variance / 2), rtol=1e-4)


def test_read_scan_gives_the_corrected_lines_of_an_asymmetric_echo(tmp_path):
    scan = make_2d()
    scan.lines = [changed(a, a.data[:, 4:], center_sample=4) for a in spin_echoes(scan)]
    output = scan.run()
    (volume,) = exact_grappa.read_scan(scan.write(tmp_path / "scan.h5"))
    model = exact_grappa.fit(**volume)
    assert_close(exact_grappa.apply(model, volume.kspace), output.image, 1e-4)
    np.testing.assert_allclose(exact_grappa.noise_maps(model).noise, output.noise, rtol=1e-4)
