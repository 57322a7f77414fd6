"""One bad volume does not cost the others, and a warning names it."""

import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.assembly.test_volumes import lattice, lines_read_at_each_volume
from tests.support.running import assert_close
from tests.support.scans import changed, make_2d, make_scan, noted, position

LACKS = {
    "the centre": lambda y: 20 <= y < 28,
    "the end": lambda y: y >= 30,
    "two lines": lambda y: y in (6, 8),
    "all but one line": lambda y: y > 0,
}


def series(scan, counter, bad, lacks, count=3):
    scan.lines = [
        changed(line, **{counter: index})
        for index in range(count)
        for line in scan.lines
        if not (index in bad and lacks(position(line)[1]))
    ]
    return scan


@pytest.mark.parametrize("lack", LACKS)
@pytest.mark.parametrize(
    ("counter", "bad", "options"),
    [
        ("phase", 2, {"steps": (1, 1), "acs": (0, 0)}),
        ("contrast", 0, {"acs": (1, 13)}),
        ("repetition", 1, {"acs": (1, 13)}),
    ],
)
def test_the_others_are_sent(counter, bad, options, lack):
    expected = (scan := make_2d((1, 48, 8), **options)).run()
    output = series(scan, counter, [bad], LACKS[lack]).run()
    good = [image for image in output.series[1] if getattr(image, counter) != bad]
    assert len(good) == 2
    for image in good:
        assert_close(abs(image.data[0]), abs(expected.image), 1e-3)
    named = {note.split(" is ")[0] for note in output.notes if note.startswith(counter)}
    assert named == {f"{counter} {bad}"}


def test_a_hole_in_3d():
    assert noted(series(make_scan(), "set", [1], lambda y: y == 1).run(), "set 1 is incomplete")


def test_a_slice_without_calibration():
    scan = make_2d()
    scan.lines += lattice(scan, slice=1)
    output = scan.run()
    assert [image.slice for image in output.series[1]] == [0]
    assert noted(output, "slice 1 is left out: the slice is undersampled")


def test_many_bad_volumes_are_all_named_in_few_lines():
    scan = series(make_2d((1, 48, 8)), "phase", range(1, 50), LACKS["the end"], 50)
    notes = scan.run().notes
    assert len(notes) <= 8
    assert all(f"phase {index}" in " ".join(notes) for index in range(1, 50))


def test_a_scan_without_a_good_volume_is_refused():
    with pytest.raises(ExactGrappaError, match=r"none of the 3 volumes.*cut short"):
        series(make_2d((1, 48, 8)), "phase", range(3), LACKS["the end"]).run()


def test_an_incomplete_repetition_does_not_delay_the_later_ones():
    scan = series(make_2d((1, 48, 8)), "repetition", [1], LACKS["the end"], 4)
    assert lines_read_at_each_volume(scan).count("close") == 2


@pytest.mark.parametrize("later", [{"acs": (0, 0)}, {"acs": (0, 0), "start": 1}, {"steps": (1, 1)}])
def test_another_pattern_is_not_incomplete(later):
    scan = make_2d()
    scan.lines += [changed(line, repetition=1, flags=0) for line in make_2d(**later).lines]
    assert scan.run().notes == []
