"""Which lines make a volume, when it is finished, and what calibrates it."""

from functools import cache

import ismrmrd
import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd.header import parse_header
from tests.support import forms
from tests.support.running import assert_close
from tests.support.scans import (
    BOTH,
    ONLY,
    PINNED,
    assert_same,
    bit,
    changed,
    fft,
    ifft,
    make_2d,
    make_scan,
    noted,
    position,
    resized,
    space,
    tag,
)

COUNTERS = ["slice", "contrast", "phase", "set", "repetition"]


def lattice(scan, **fields):
    """Return the lines of a later volume, which has no calibration lines."""
    return [changed(a, flags=0, **fields) for a in scan.lines if not a.flags & ONLY]


def lines_read_at_each_volume(scan, **settings):
    """Return how many lines had been read when each volume was ready."""
    read = []

    def messages():
        yield from scan.noise
        for line in scan.lines:
            read.append(line)
            yield line
        read.append("close")

    path = ScanPath(Context(parse_header(scan.xml()), settings))
    return ["close" if read[-1] == "close" else len(read) for _ in path.chosen_volumes(messages())]


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("counter", COUNTERS)
def test_each_counter_gives_its_own_volumes(counter, interleaved):
    scans = [make_2d(seed=seed, signal=1000 + 500 * seed) for seed in range(3)]
    expected = [scan.run() for scan in scans]
    volumes = [
        [changed(a, position=(0, 0, index), **{counter: index}) for a in scan.lines]
        for index, scan in enumerate(scans)
    ]
    groups = zip(*volumes, strict=True) if interleaved else volumes
    scans[0].lines = [line for group in groups for line in group]
    output = scans[0].run()
    for series in (1, 20, 400):
        heads = [(getattr(image, counter), image.position[2]) for image in output.series[series]]
        assert heads == [(0, 0), (1, 1), (2, 2)]
    for index, alone in enumerate(expected):
        assert_close(abs(output.volumes(1)[index]), abs(alone.image), 1e-4)
        np.testing.assert_allclose(output.volumes(20)[index], alone.gfactor, rtol=1e-4)


def test_slabs_contrasts_and_repetitions_all_interleaved():
    expected = (scan := make_scan()).run(**PINNED)
    keys = list(np.ndindex(2, 2, 2))
    scan.lines = [
        changed(a, (1 + r + 2 * s + 4 * c) * a.data, repetition=r, slice=s, contrast=c)
        for a in scan.lines
        for r, s, c in keys[::-1]
    ]
    images = scan.run(**PINNED).series[1]
    assert [(image.repetition, image.slice, image.contrast) for image in images] == keys
    for image, (r, s, c) in zip(images, keys, strict=True):
        assert_close(image.data[0], (1 + r + 2 * s + 4 * c) * expected.image, 1e-4)


@pytest.mark.parametrize("last", [0, bit(ismrmrd.ACQ_LAST_IN_MEASUREMENT)])
@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_a_volume_is_ready_when_the_next_repetition_begins(make, last):
    scan = make()
    volumes = [scan.lines, lattice(scan, repetition=1), lattice(scan, repetition=2)]
    for lines in volumes:
        lines[-1].flags |= last
    scan.lines = [line for lines in volumes for line in lines]
    first, second = len(volumes[0]), len(volumes[1])
    assert lines_read_at_each_volume(scan) == [first + 1, first + second + 1, "close"]
    assert lines_read_at_each_volume(scan, wait_for_close="true") == ["close"] * 3


def test_a_partial_volume_with_a_shutter_is_ready_early_too():
    forms.shutter(scan := make_scan((24, 24, 4)))
    forms.restrict(scan, y=(6, 23))
    count = len(scan.lines)
    scan.lines += lattice(scan, repetition=1)
    assert lines_read_at_each_volume(scan) == [count + 1, "close"]


@pytest.mark.parametrize("order", ["halves", "centre out", "edges first", "partitions"])
def test_repetitions_interleaved_in_segments_are_not_cut_short(order):
    expected = (scan := make_scan()).run()
    early = {
        "halves": lambda z, y: y < 7,
        "centre out": lambda z, y: abs(y - 7) < 4,
        "edges first": lambda z, y: abs(y - 7) > 2,
        "partitions": lambda z, y: z == 0,
    }[order]
    scan.limits = {} if order == "partitions" else scan.limits
    segments = ([a for a in scan.lines if early(*position(a)) == first] for first in (True, False))
    scan.lines = [changed(a, repetition=r) for some in segments for r in (0, 1) for a in some]
    output = scan.run()
    for volume in (0, 1):
        assert_same(output, expected, volume)


def test_a_line_for_a_sent_volume_names_the_setting_that_waits():
    expected = (scan := make_2d()).run(**PINNED)
    scan.lines = [
        changed(a, a.data + v - 0.5, average=v, repetition=r)
        for v, r in np.ndindex(2, 2)
        for a in scan.lines
    ]
    with pytest.raises(ExactGrappaError, match=r"already sent.*wait_for_close"):
        scan.run()
    assert_same(scan.run(wait_for_close=True, **PINNED), expected, noise_ratio=0.5**0.5)
    scan.limits["average"] = 0, 1, 0
    assert_same(scan.run(**PINNED), expected, noise_ratio=0.5**0.5)


def test_a_volume_takes_the_noise_that_has_arrived_by_then():
    scan = make_2d((1, 48, 32))
    scan.lines, scan.noise = scan.lines + lattice(scan, repetition=1) + scan.noise, []
    sources = [image.meta["ExactGrappa_NoiseSource"] for image in scan.run().series[400]]
    assert sources == ["background", "prescan"]


@pytest.mark.parametrize("counter", COUNTERS[1:])
def test_one_calibration_serves_many_volumes_linearly(counter):
    scan, other = make_2d(), make_2d(seed=1, point=(0, 3, 4))
    first, second = lattice(scan), lattice(other)
    mixed = [changed(a, a.data + 2j * b.data) for a, b in zip(first, second, strict=True)]
    for index, lines in enumerate((first, second, mixed), 1):
        scan.lines += [changed(line, **{counter: index}) for line in lines]
    output = scan.run()
    _, one, two, both = output.volumes(1)
    assert_close(both, one + 2j * two, 1e-4)
    assert (output.volumes(20)[1:] == output.volumes(20)[1]).all()


def test_calibration_lines_in_a_later_volume_serve_the_earlier_ones():
    scan = make_2d(acs=(1, 13))
    early, late = scan.copy(), scan.copy()
    early.lines += lattice(scan, contrast=1)
    late.lines = lattice(scan) + [changed(a, contrast=1) for a in scan.lines]
    assert_close(abs(late.run().volumes(1)[::-1]), abs(early.run().volumes(1)), 1e-4)


def test_a_volume_that_waited_for_calibration_is_linear_too():
    scan, images = make_2d(), []
    for factor in (0, 1, 2):
        waiting = scan.copy()
        waiting.lines = lattice(scan) + [changed(a, contrast=1) for a in scan.lines]
        waiting.lines[5].data[0] += 500 * factor
        images.append(waiting.run().image)
    assert_close(images[0] + images[2], 2 * images[1], 1e-4)


def test_once_lines_are_flagged_a_full_volume_does_not_calibrate():
    scan, stranger = make_2d(), make_2d(steps=(1, 1), acs=(0, 0), signal=0)
    middle = [changed(line, repetition=1) for line in stranger.lines]
    scan.lines = scan.lines + middle + lattice(scan, repetition=2)
    with_stranger = scan.run()
    scan.lines = [line for line in scan.lines if line.idx.repetition != 1]
    assert (with_stranger.volumes(20)[1] == 1).all()
    np.testing.assert_array_equal(with_stranger.volumes(1)[2], scan.run().volumes(1)[1])


def _own_space(scan, oversampling):
    def encoded(line):
        samples = fft(resized(ifft(line.data, (1,)), 1, 16 * oversampling), (1,))
        return changed(line, samples, center_sample=8 * oversampling, encoding_space_ref=1)

    fov = (*scan.encoded_fov[:2], 64 * oversampling)
    scan.tail += tag("encoding", space("encodedSpace", (7, 7, 16 * oversampling), fov))
    return encoded


SEPARATE = {
    "plain": lambda scan: lambda a: a,
    "own counters": lambda scan: lambda a: changed(a, z=position(a)[0] - 3, y=position(a)[1] - 4),
    "far counters": lambda scan: lambda a: changed(a, y=position(a)[1] + 500),
    "own contrast and set": lambda scan: lambda a: changed(a, contrast=2, set=1),
    "own repetition": lambda scan: lambda a: changed(a, repetition=5),
    "own scale and dwell": lambda scan: lambda a: changed(a, 8j * a.data, sample_time_us=1),
    "reversed": lambda scan: forms.reverse,
    "own space": lambda scan: _own_space(scan, 1),
    "own space, oversampled": lambda scan: _own_space(scan, 2),
}


def separate_scan(mode):
    """The calibration scan has other noise and another contrast than the image."""
    forms.separate_calibration(scan := make_scan(coils=8), mode)
    forms.separate_calibration(other := make_scan(coils=8, seed=1, signal=-3000))
    scan.lines[:49] = other.lines[:49]
    return scan


@cache
def separately_calibrated(**settings):
    return separate_scan("separate").run(**settings)


@pytest.mark.parametrize("mode", ["separate", "external", "", "embedded"])
@pytest.mark.parametrize("name", SEPARATE)
def test_separate_calibration_however_it_is_numbered_or_named(name, mode):
    # These two make the ACS stronger, which the automatic weight takes for a higher SNR.
    settings = PINNED if name in ("own scale and dwell", "own space, oversampled") else {}
    expected, scan = separately_calibrated(**settings), separate_scan(mode)
    scan.lines[:49] = map(SEPARATE[name](scan), scan.lines[:49])
    output = scan.run(**settings)
    assert len(output.series[1]) == 1
    assert_same(output, expected)
    assert output.attribute("Calibration") == "separate"
    assert float(output.attribute("EffectiveAcceleration")) == 4


@pytest.mark.parametrize("described", [False, True])
def test_separate_calibration_marked_only_by_its_encoding_space(described):
    expected = (scan := separate_scan("separate")).run()
    move = _own_space(scan if described else scan.copy(), 1)
    scan.lines[:49] = [changed(move(line), flags=0) for line in scan.lines[:49]]
    assert_same(scan.run(), expected)


def test_separate_calibration_after_the_image():
    expected = (scan := separate_scan("separate")).run()
    scan.lines = scan.lines[49:] + scan.lines[:49]
    assert_same(scan.run(), expected)


def test_a_shorter_calibration_readout_equals_one_padded_with_zeros():
    short, padded = separate_scan("separate"), separate_scan("separate")
    short.lines[:49] = [forms.cut_echo(line, 3, 3) for line in short.lines[:49]]
    padded.lines[:49] = [
        changed(a, resized(a.data, 1, 16), center_sample=8) for a in short.lines[:49]
    ]
    assert_same(short.run(), padded.run())


def test_each_slice_has_its_own_separate_calibration():
    scans = make_2d(), make_2d(seed=1, point=(0, 5, 5), signal=20000)
    imaging = [forms.separate_calibration(scan) for scan in scans]
    expected = [scan.run() for scan in scans]
    parts = [scan.lines[:9] for scan in scans] + imaging
    scans[0].lines = [changed(a, slice=i % 2) for i, part in enumerate(parts) for a in part]
    output = scans[0].run()
    for index in (0, 1):
        assert_same(output, expected[index], index)


@pytest.mark.parametrize("flagged", ["none", "all", "centre"])
@pytest.mark.parametrize("counter", ["repetition", "phase"])
@pytest.mark.parametrize("step", [2, 3])
def test_a_shifting_lattice_calibrates_on_the_time_average(step, counter, flagged):
    options = {"shape": (1, 30, 16), "steps": (1, step), "coils": 6}
    width = 13 if flagged == "centre" else 30
    frames = [make_2d(acs=(0, 0), start=start, **options) for start in range(2 * step)]
    scan = frames[0].copy()
    scan.mode, scan.lines = "interleaved", []
    for index, frame in enumerate(frames):
        for line in frame.lines:
            marked = flagged != "none" and abs(position(line)[1] - 15) <= width // 2
            scan.lines.append(changed(line, flags=BOTH * marked, **{counter: index}))
    output = scan.run(**PINNED)
    assert len(output.series[1]) == 2 * step
    assert noted(output, "time average")
    forms.separate_calibration(block := make_2d(acs=(1, width), **options))
    for index, frame in enumerate(frames):
        frame.lines, frame.mode = block.lines[:width] + frame.lines, "separate"
        assert_close(abs(output.volumes(1)[index]), abs(frame.run(**PINNED).image), 1e-4)
    # The automatic weight is measured on the first frame, and kept for the others.
    assert_close(abs(scan.run().image), abs(frames[0].run().image), 1e-4)
    if counter == "repetition":
        assert lines_read_at_each_volume(scan)[0] == 31


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("form", ["no lines", "embedded", "separate", "one line", "a lattice"])
def test_full_sampling_has_g_of_one_and_the_plain_noise(form, coils):
    acs = {"no lines": (0, 0), "one line": (1, 1)}.get(form, (1, 9))
    scan = make_2d(steps=(1, 1), acs=acs, coils=coils)
    if form == "separate":
        forms.separate_calibration(scan)
    if form == "a lattice":
        scan.lines[::2] = [changed(line, flags=0) for line in scan.lines[::2]]
    output = scan.run()
    assert (output.gfactor == 1).all()
    assert output.notes == []
    low, high = np.sqrt(np.linalg.eigvalsh(scan.covariance)[[0, -1]] / 2)
    assert low * 0.9999 < output.noise.min() <= output.noise.max() < high * 1.0001
