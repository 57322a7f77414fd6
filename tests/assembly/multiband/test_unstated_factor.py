"""Multiband scans whose factor nobody stated, and single-band scans that resemble them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.multiband import Stack, codes, slices_and_diagnostics
from tests.support.online import Raw, send, serving


def whole(stack, slices, rng, **fields):
    """Return the fully sampled single-band lines of some slices."""
    every_line = np.ones(stack.size[0], bool)
    return [
        a for at in slices for a in stack.lines(stack.kspace[at], every_line, at, rng, **fields)
    ]


def unstated(stack, repetitions, is_collapsed=True):
    """Return references of all slices, and then repetitions with the counters of a fraction."""
    rng = np.random.default_rng(1)
    lines = stack.references(rng) if stack.flagged else whole(stack, range(stack.slices), rng)
    for repetition in range(not stack.flagged, (not stack.flagged) + repetitions):
        if is_collapsed:
            lines += stack.volume(rng, repetition=repetition)
        else:
            lines += whole(stack, stack.groups[:, 0], rng, repetition=repetition)
    return stack.scan(lines, multiband_factor=None, deltaKz=None)


STACKS = [
    Stack(flagged=False),
    Stack(flagged=False, factor=2, shift=1 / 2, signal=20, order=(1, 3, 5, 0, 2, 4)),
    Stack(slices=8, factor=4, field=10),
    Stack(slices=9, shift=0, signal=20),
]


@pytest.mark.parametrize("repetitions", [1, 2])
@pytest.mark.parametrize("stack", STACKS)
def test_a_warning_names_the_factor(stack, repetitions):
    _, diagnostics = slices_and_diagnostics(unstated(stack, repetitions))
    (text,) = (each.text for each in diagnostics.warnings if each.code == "multiband-unstated")
    assert f"set multiband={stack.factor} " in text


def test_both_remedies_work():
    scan = unstated(replace(STACKS[0], step=2), 2)
    for setting, volumes in (3, 12), ("off", 10):
        slices, diagnostics = slices_and_diagnostics(scan, multiband=setting)
        assert (len(slices), diagnostics.warnings) == (volumes, [])


@pytest.mark.parametrize("repetitions", [1, 2])
@pytest.mark.parametrize("stack", STACKS)
def test_a_scan_that_was_stopped_early_is_not_blamed(stack, repetitions):
    _, diagnostics = slices_and_diagnostics(unstated(stack, repetitions, is_collapsed=False))
    assert "multiband-unstated" not in codes(diagnostics.warnings)
    assert not any("multiband" in each.text for each in diagnostics.warnings)


def test_a_client_is_told():
    scan = unstated(STACKS[0], 3)
    with serving() as address:
        output = send(address, Raw(scan.xml(), tuple(scan.acquisitions())))
    assert sum("set multiband=3" in text for text in output.notes) == 1
