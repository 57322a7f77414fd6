"""Images of a Siemens scan that no ordinary counter tells apart come out as if one did."""

import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support.commands import assert_same_result, call
from tests.support.online import serving
from tests.support.running import assert_close, run
from tests.support.scans import ONLY, changed, make_2d, make_scan, noted


def siemens(make, images, interleaved=False, **limits):
    """Return a scan with a different image for each dictionary of counters."""
    scan = make()
    scan.vendor = "SIEMENS"
    scan.limits |= {name: (0, maximum, 0) for name, maximum in limits.items()}
    passes = [
        [
            changed(a, 0.7**n * a.data[::-1] if n % 2 else 0.7**n * a.data, **counters)
            for a in scan.lines
        ]
        for n, counters in enumerate(images)
    ]
    scan.lines = [
        a for some in (zip(*passes, strict=True) if interleaved else passes) for a in some
    ]
    return scan


def assert_same_volumes(output, expected):
    def counters(images):
        return [
            (each.repetition, each.slice, each.contrast, each.phase, each.set) for each in images
        ]

    assert counters(output.series[1]) == counters(expected.series[1])
    for series in (1, 20, 400):
        assert_close(output.volumes(series), expected.volumes(series), 1e-5)


@pytest.mark.parametrize("make", [make_2d, make_scan])
@pytest.mark.parametrize("interleaved", [False, True])
def test_a_free_counter_becomes_the_set(make, interleaved):
    hidden = siemens(make, [{"user": (0, 0, n)} for n in (0, 2, 1)], interleaved).run()
    assert_same_volumes(hidden, siemens(make, [{"set": n} for n in (0, 2, 1)]).run())
    assert hidden.notes == [
        "Siemens' free counter Idc tells images apart, so its value is their counter set"
    ]


def test_free_counters_take_the_counters_that_are_left():
    grid = [(r, s, a, b) for r in range(2) for s in range(2) for a in (1, 2) for b in range(2)]
    hidden = [{"repetition": r, "set": s, "user": (a, b, b)} for r, s, a, b in grid]
    stated = [{"repetition": r, "set": s, "contrast": a, "phase": b} for r, s, a, b in grid]
    assert_same_volumes(siemens(make_2d, hidden).run(), siemens(make_2d, stated).run())


def test_a_counter_that_the_header_announces_is_not_taken():
    images = [{"repetition": s, "set": s, "user": (n,)} for s in range(2) for n in range(2)]
    output = siemens(make_2d, images, set=1).run()
    assert [(image.set, image.contrast) for image in output.series[1]] == [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
    ]
    with pytest.raises(ExactGrappaError, match="begins to use the counter set"):
        siemens(make_2d, images).run()


def test_one_separate_calibration_serves_all():
    def scan(images):
        scan = siemens(lambda: make_2d(acs=(0, 0)), images)
        scan.lines[:0] = [changed(a, flags=ONLY) for a in make_2d(steps=(1, 1)).lines[6:18]]
        scan.mode = "separate"
        return scan.run()

    assert_same_volumes(scan([{"user": (1,)}, {"user": (2,)}]), scan([{"set": 1}, {"set": 2}]))


@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_a_free_counter_that_counts_shots_changes_nothing(make):
    scan = siemens(make, [{"repetition": 0}, {"repetition": 1}])
    expected = scan.run()
    for number, line in enumerate(scan.lines):
        line.idx.user[0], line.idx.user[1], line.idx.user[2] = number % 2, number, 5
    output = scan.run()
    assert_same_volumes(output, expected)
    assert output.notes == []


def test_a_free_counter_that_cannot_split_its_volume_is_named():
    images = [{"user": (0,)}, {"user": (1,)}]
    assert noted(siemens(make_2d, images, set=1, contrast=2, phase=1).run(), "counter Ida varies")
    scan = siemens(lambda: make_2d(acs=(0, 0)), images[:1])
    scan.lines += [changed(a, user=(0, 1)) for a in make_2d(acs=(0, 0), start=1).lines]
    assert noted(scan.run(), "counter Idb varies")


@pytest.mark.parametrize("make", [make_2d, make_scan])
@pytest.mark.parametrize("interleaved", [False, True])
def test_echoes_without_a_counter_are_numbered(make, interleaved):
    def scan(is_counted):
        images = [{"repetition": r, "contrast": e * is_counted} for r in range(2) for e in range(2)]
        scan = siemens(make, images, interleaved, contrast=1)
        scan.lines.sort(key=lambda line: line.idx.repetition)
        return scan.run()

    hidden, stated = scan(False), scan(True)
    assert_same_volumes(hidden, stated)
    assert (len(hidden.notes), noted(hidden, "lists 2 echoes"), stated.notes) == (1, True, [])


def test_lines_that_recur_less_often_than_the_echoes_are_not_numbered():
    output = siemens(make_2d, [{}, {}], contrast=2).run()
    assert (len(output.series[1]), noted(output, "recur")) == (1, True)


def test_held_lines_meet_the_buffer_limit():
    scan = siemens(make_2d, [{"user": (1,)}])
    with pytest.raises(ExactGrappaError, match="buffered k-space"):
        run(scan.xml(), scan.acquisitions(), context={"buffer_limit": 4000})


def test_hidden_images_are_found_online(tmp_path):
    grid = [(r, n, e) for r in range(2) for n in range(2) for e in range(2)]
    hidden = [{"repetition": r, "user": (n,)} for r, n, _ in grid]
    stated = [{"repetition": r, "set": n, "contrast": e} for r, n, e in grid]
    for name, images in {"hidden": hidden, "stated": stated}.items():
        (tmp_path / name).write_bytes(siemens(make_2d, images, contrast=1).stream())
    online, offline = tmp_path / "online.h5", tmp_path / "offline.h5"
    with serving() as (host, port):
        sent = call("send", tmp_path / "hidden", "-o", online, "--host", host, "--port", port)
    assert (sent.returncode, "warning" in sent.stderr) == (0, False), sent.stderr
    assert call("replay", tmp_path / "stated", "-o", offline).returncode == 0
    assert_same_result(online, offline)
