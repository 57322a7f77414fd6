"""Blips whose phase is zero elsewhere than at the first slice of a group."""

from dataclasses import replace

import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.calibration.fit.slice_calibration import slice_lines
from tests.support.multiband import Stack, codes, slices_and_diagnostics, worst_error
from tests.support.online import Raw, assert_same_images, send, serving
from tests.support.scans import changed, ifft

MIDDLE = Stack(origin="middle", coils=12, reference_lines=20)


def assert_in_place(stack, scan):
    """Check that each slice's lines hold it without blips, up to one constant phase."""
    slices, diagnostics = slices_and_diagnostics(scan)
    assert len(slices) == stack.slices
    for chosen in slices:
        at = abs(100 * stack.heights - chosen.volume.head.position[2]).argmin()
        member, group = divmod(at, len(stack.groups))
        unblipped = stack.collapsed(stack.groups[group]) / stack.z_blips(
            stack.groups[group], member
        )
        expected = ifft(unblipped, (2,)).T[:, stack.mask]
        lines = slice_lines(chosen.volume.kspace, chosen.acs_for_fit, None)
        by_line = np.sum(lines.slab(slice(None)) * expected.conj(), axis=(0, 2))
        assert abs(np.angle(by_line / by_line[0])).max() < 0.03
    assert diagnostics.warnings == diagnostics.notes == []


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rewind": 1, "step": 2, "start": 1, "order": (1, 3, 5, 0, 2, 4)},
        {"origin": "isocentre", "slices": 9, "shift": -1 / 3, "rewind": 2, "size": (25, 11)},
        {"origin": "isocentre", "factor": 2, "shift": 1 / 2, "step": 2},
        {"origin": "last", "factor": 2, "slices": 4},
        {"factor": 4, "slices": 8, "shift": 1 / 4, "rewind": 3, "flagged": False},
        {"origin": "isocentre", "factor": 8, "slices": 16, "coils": 24},
    ],
    ids=str,
)
def test_the_data_give_the_origin(changes):
    stack = replace(MIDDLE, **changes)
    assert_in_place(stack, stack.scan())


def test_the_data_give_the_origin_and_the_shift():
    stack = replace(MIDDLE, origin="isocentre", shift=1 / 4)
    assert_in_place(stack, stack.scan(deltaKz=None))


def test_a_wrong_shift_is_still_refused():
    with pytest.raises(eg.ExactGrappaError, match="set fov_shift=1/3"):
        slices_and_diagnostics(MIDDLE.scan(deltaKz=1 / 4))


@pytest.mark.parametrize("signal", [10, 3000])
def test_blips_about_the_first_slice_get_no_common_phase(signal):
    slices, diagnostics = slices_and_diagnostics(Stack(signal=signal).scan())
    assert {chosen.acs.group.blips.common for chosen in slices} == {()}
    assert diagnostics.warnings == []


def test_images_are_right_offline_and_online():
    stack = replace(MIDDLE, origin="isocentre")
    scan = stack.scan()
    assert worst_error(stack, scan.run(combine="sos", image="magnitude")) < 0.03
    raw = Raw(scan.xml(), tuple(scan.acquisitions()))
    with serving() as address:
        assert_same_images(send(address, raw).series, raw.offline().series)


def test_fit_takes_the_lines_as_they_were_acquired():
    stack = replace(MIDDLE, origin="isocentre", slices=3, coils=16)
    kspace, references = stack.collapsed(range(3)), stack.kspace[:, :, stack.central]
    model = eg.fit(kspace, references=references, member=0, covariance=stack.covariance)
    filled, truth = (abs(ifft(each, (1, 2))) for each in (eg.fill(model, kspace), stack.kspace[0]))
    assert np.linalg.norm(filled - truth) < 0.03 * np.linalg.norm(truth)


def test_a_later_volume_on_other_lines_is_left_out():
    stack = replace(MIDDLE, step=2)
    lines = stack.references() + stack.volume() + replace(stack, start=1).volume(repetition=1)
    slices, diagnostics = slices_and_diagnostics(stack.scan(lines))
    assert len(slices) == 6 and set(codes(diagnostics.warnings)) == {"volume-left-out"}


@pytest.mark.parametrize(
    ("heights", "is_doubtful"),
    [((0, 30, 60), False), ((-90, -60, -30), False), ((-30, 0, 30), True), ((0, 0, 0), True)],
)
def test_blipped_references_leave_the_origin_open(heights, is_doubtful):
    stack = Stack(slices=3, held=True)
    lines = stack.references() + stack.volume()
    moved = [changed(line, position=(1, 2, heights[line.idx.slice])) for line in lines]
    _, diagnostics = slices_and_diagnostics(stack.scan(moved))
    assert codes(diagnostics.warnings) == ["caipi-origin-unknown"] * is_doubtful
    assert codes(diagnostics.notes) == ["caipi-origin-assumed"] * (not is_doubtful)


def test_a_scan_without_blips_cannot_be_rolled():
    _, diagnostics = slices_and_diagnostics(Stack(shift=0).scan())
    assert diagnostics.warnings == diagnostics.notes == []
