"""References that do not sum to the collapsed lines, since they have another contrast and phase."""

from dataclasses import replace

import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support.multiband import Stack, codes, slices_and_diagnostics, worst_error
from tests.support.scans import changed

FLASH = Stack((32, 12), slices=4, factor=2, coils=16, reference_lines=24, field=10)


@pytest.mark.parametrize(
    "changes",
    [{"step": 2, "order": (1, 3, 0, 2)}, {"slices": 3, "factor": 3, "origin": "isocentre"}],
    ids=str,
)
def test_the_slices_come_out_with_a_note(changes):
    stack = replace(FLASH, **changes)
    lines = stack.references() + stack.volume()
    slices, diagnostics = slices_and_diagnostics(stack.scan(lines))
    assert (codes(diagnostics.notes), diagnostics.warnings) == (["multiband-unconfirmed"], [])
    assert slices[0].acs.fov_shift == pytest.approx(1 / 3)
    in_order = replace(stack, order=None)
    assert worst_error(in_order, in_order.scan().run(combine="sos", image="magnitude")) < 0.05


def test_references_that_hold_the_blips_are_still_recognised():
    stack = replace(FLASH, held=True)
    assert worst_error(stack, stack.scan().run(combine="sos", image="magnitude")) < 0.05


def test_the_coils_give_a_shift_that_nobody_stated():
    slices, _ = slices_and_diagnostics(FLASH.scan(deltaKz=None))
    assert slices[0].acs.fov_shift == pytest.approx(1 / 3)


def test_the_coils_contradict_a_wrong_shift_or_factor():
    with pytest.raises(ExactGrappaError, match=r"shift of 1/2.*set fov_shift=1/3"):
        slices_and_diagnostics(FLASH.scan(deltaKz=1 / 2))
    with pytest.raises(ExactGrappaError, match="set multiband=2"):
        slices_and_diagnostics(FLASH.scan(), multiband=4)


def test_the_coils_contradict_wrong_groups():
    stack = replace(FLASH, slices=6, factor=3)
    lines = stack.references() + stack.volume(groups=[(0, 2, 5), (1, 3, 4)])
    with pytest.raises(ExactGrappaError, match="another slice in its place"):
        slices_and_diagnostics(stack.scan(lines))


def test_references_with_the_channels_in_another_order_are_refused():
    lines = [changed(line, line.data[::-1]) for line in FLASH.references()] + FLASH.volume()
    with pytest.raises(ExactGrappaError, match="slices and channels"):
        slices_and_diagnostics(FLASH.scan(lines))
