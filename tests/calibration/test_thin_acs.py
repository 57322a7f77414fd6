"""A few central lines in every frame, with a lattice that shifts or stays."""

import numpy as np
import pytest

from tests.assembly.test_volumes import lines_read_at_each_volume
from tests.support.running import assert_close
from tests.support.scans import BOTH, ONLY, PINNED, changed, make_2d, make_scan, noted, position
from tests.support.served import served

FLAT = {"shape": (1, 30, 16), "steps": (1, 3), "coils": 6}
CUBE = {"shape": (10, 16, 8), "steps": (1, 2), "coils": 6}


def series(frames, counter="repetition", flagged="centre"):
    scan = frames[0].copy()
    scan.lines = [
        changed(a, flags={"centre": a.flags, "all": BOTH, "none": 0}[flagged], **{counter: index})
        for index, frame in enumerate(frames)
        for a in frame.lines
    ]
    return scan


def assert_each_has_its_own_acs(output, frames):
    assert not noted(output, "time average")
    for index, frame in enumerate(frames):
        assert_close(abs(output.volumes(1)[index]), abs(frame.run().image), 1e-4)


@pytest.mark.parametrize(
    ("counter", "flagged"),
    [("repetition", "centre"), ("repetition", "none"), ("phase", "all"), ("phase", "none")],
)
@pytest.mark.parametrize(("options", "acs"), [(FLAT, (1, 2)), (FLAT, (1, 6)), (CUBE, (4, 4))])
def test_a_shifting_lattice_calibrates_on_the_time_average(options, acs, counter, flagged):
    frames = [make_scan(acs=acs, start=start, **options) for start in range(4)]
    output = series(frames, counter, flagged).run(**PINNED)
    assert [note for note in output.notes if "time average" not in note] == []
    assert {image.meta["ExactGrappa_Calibration"] for image in output.series[20]} == {
        "time average"
    }
    # All frames share their noise, so their average is the fully sampled scan.
    whole = make_scan(**options | {"steps": (1, 1), "acs": (0, 0)})
    reference = [changed(a, flags=ONLY) for a in whole.lines]
    for index in (0, 3):
        frame = frames[index].copy()
        frame.lines, frame.mode = reference + [changed(a, flags=0) for a in frame.lines], "separate"
        assert_close(abs(output.volumes(1)[index]), abs(frame.run(**PINNED).image), 1e-4)


def test_online_the_images_come_once_the_centre_is_covered():
    frames = [make_2d(acs=(1, 4), start=start, **FLAT) for start in range(5)]
    scan, ends = series(frames), np.cumsum([len(frame.lines) for frame in frames])
    assert lines_read_at_each_volume(scan) == [*3 * [ends[2] + 1], ends[3] + 1, "close"]
    assert_close(served(scan).volumes(1), scan.run().volumes(1), 1e-5)


def test_an_ample_acs_is_kept_and_not_held_back():
    frames = [make_2d(acs=(1, 10), start=start, seed=start, **FLAT) for start in range(3)]
    scan, ends = series(frames), np.cumsum([len(frame.lines) for frame in frames])
    assert lines_read_at_each_volume(scan) == [ends[0] + 1, ends[1] + 1, "close"]
    assert_each_has_its_own_acs(scan.run(), frames)


@pytest.mark.parametrize("counter", ["repetition", "phase", "contrast"])
def test_a_lattice_that_stays_keeps_its_thin_acs(counter):
    frames = [make_2d(acs=(1, 7), seed=seed, **FLAT) for seed in range(4)]
    assert_each_has_its_own_acs(series(frames, counter).run(), frames)


def test_it_waits_for_one_repetition_only_and_keeps_the_order_of_the_slices():
    frame = series([make_2d(acs=(1, 7), seed=seed, **FLAT) for seed in range(2)], "slice")
    scan, count = series([frame] * 4), len(frame.lines)
    assert lines_read_at_each_volume(scan) == 4 * [2 * count + 1] + 2 * [3 * count + 1] + 2 * [
        "close"
    ]
    counters = [(image.repetition, image.slice) for image in scan.run().series[1]]
    assert counters == list(np.ndindex(4, 2))


def test_a_lattice_that_leaves_gaps_does_not_wait_for_the_close():
    options = FLAT | {"steps": (1, 4)}
    frames = [make_2d(acs=(1, 9), start=2 * (t % 2), seed=t, **options) for t in range(4)]
    scan = series(frames)
    assert lines_read_at_each_volume(scan).count("close") == 1
    assert_each_has_its_own_acs(scan.run(), frames)


def test_frames_that_differ_in_phase_are_not_averaged():
    frames = [make_2d(acs=(1, 7), start=t, signal=200 * 1j**t, **FLAT) for t in range(4)]
    assert_each_has_its_own_acs(series(frames).run(), frames)


def test_a_thin_acs_in_the_first_frame_alone_serves_the_others():
    frames = [make_2d(acs=(1, 7 * (t == 0)), start=t, **FLAT) for t in range(4)]
    assert len({position(line) for frame in frames for line in frame.lines}) == 30
    output = series(frames).run()
    assert {image.meta["ExactGrappa_Calibration"] for image in output.series[20]} == {"embedded"}
