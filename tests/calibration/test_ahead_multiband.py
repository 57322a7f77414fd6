"""Multiband groups that are fitted while the first repetition arrives."""

from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.common import threads
from tests.calibration.test_ahead import Spy
from tests.support.multiband import Stack

STACK = Stack(slices=9, coils=12, reference_lines=20)
AHEAD = 6
"""The slices of two groups. The last group ends with its repetition."""


@pytest.fixture
def spy(monkeypatch):
    monkeypatch.setattr(threads, "available_cores", lambda: 2)
    return Spy(monkeypatch)


def series(stack, groups=None):
    rng = np.random.default_rng(0)
    volumes = [stack.volume(rng, groups, repetition=index) for index in range(2)]
    return stack.scan(stack.references(rng) + volumes[0] + volumes[1])


@pytest.mark.parametrize(
    "changes", [{}, {"step": 2}, {"held": True}, {"origin": "isocentre"}], ids=str
)
def test_a_group_fitted_ahead_is_used(spy, changes):
    (_, volumes), counts = spy.compare(series(replace(STACK, **changes)))
    assert len(volumes) == 2 * STACK.slices
    assert (counts["adopted"], counts["solved"]) == (AHEAD, len(STACK.groups))


def test_a_wrong_guess_changes_nothing(spy):
    neighbours = np.arange(STACK.slices).reshape(-1, STACK.factor)
    (_, volumes), counts = spy.compare(series(STACK, neighbours))
    assert len(volumes) == 2 * STACK.slices
    assert counts["offered"]
    assert not counts["adopted"]


def test_a_refused_guess_is_not_repeated(spy):
    (notes, _), counts = spy.compare(series(STACK), fov_shift="1/4")
    assert "set fov_shift=1/3" in notes[-1]
    assert counts["offered"] == 1
