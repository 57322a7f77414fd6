"""A Pulseq scan without labels says so, and one with labels is quiet."""

import shutil

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support.commands import call
from tests.support.online import serving
from tests.support.running import shared
from tests.support.scans import changed, make_2d, make_scan, noted, tag

LINES = 24
IN_ORDER = np.arange(LINES)
DOUBTED = "the image and the maps are wrong"


def pulseq(scan):
    name = tag("measurementInformation", tag("protocolName", "Pulseq_v142"))
    scan.vendor, scan.tail = "SIEMENS", name
    return scan


def unlabelled(order=IN_ORDER, ticks=4):
    """Return a scan that plays the lines of an image in some order, and only counts them."""
    scan = pulseq(make_2d((1, LINES, 16), steps=(1, 1), acs=(0, 0)))
    scan.lines = [
        changed(scan.lines[ky], y=count, acquisition_time_stamp=int(ticks * count))
        for count, ky in enumerate(order)
    ]
    return scan


@pytest.mark.parametrize(
    "scan",
    [
        pytest.param(lambda: unlabelled(ticks=0.3), id="echo train"),
        pytest.param(lambda: unlabelled(np.argsort(abs(IN_ORDER - 12))), id="centric"),
        pytest.param(lambda: unlabelled(np.r_[0:24:2, 1:24:2]), id="interleaved"),
        pytest.param(lambda: unlabelled([12] * LINES), id="all through the centre"),
        pytest.param(lambda: unlabelled(IN_ORDER[2:-2]), id="another matrix"),
    ],
)
def test_lines_whose_order_is_in_doubt_give_a_warning(scan):
    assert noted(scan().run(), DOUBTED)


def test_lines_that_fill_the_matrix_in_order_give_only_a_note():
    (text,) = unlabelled().run().notes
    assert "taken in the order of ky" in text


def test_more_lines_than_the_matrix_are_refused():
    with pytest.raises(ExactGrappaError, match=r"Pulseq.*\.seq file.*more of them than the 24"):
        unlabelled(np.tile(IN_ORDER, 2)).run()


def test_labelled_scans_are_quiet():
    with_centre = unlabelled(ticks=0.3)
    for line in with_centre.lines:
        line.idx.user[5] = LINES // 2
    for scan in (with_centre, pulseq(make_2d()), pulseq(make_scan(steps=(1, 1), acs=(0, 0)))):
        assert scan.run().notes == []


def test_the_warning_reaches_a_client(tmp_path):
    (source := tmp_path / "scan.mrd").write_bytes(unlabelled(ticks=0.3).stream())
    with serving() as (host, port):
        sent = call("send", source, "-o", tmp_path / "a.h5", "--host", host, "--port", port)
    assert DOUBTED in sent.stderr
    assert "convert --seq" in sent.stderr


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("pulseq/unlabelled_epi", "warning"),
        ("pulseq/unlabelled_gre", "error"),
        ("pulseq/trio_gre_a", None),
        ("siemens/pulseq_32_coils", None),
    ],
)
def test_real_scans(name, kind, tmp_path):
    without_sequence = shutil.copy(shared(f"data/{name}.dat"), tmp_path)
    done = call("inspect", without_sequence)
    said = [line for line in (done.stdout + done.stderr).splitlines() if "Pulseq" in line]
    assert [line.partition(":")[0] for line in said] == ([kind] if kind else [])
