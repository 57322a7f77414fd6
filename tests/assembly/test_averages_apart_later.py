"""Averages that are kept apart stay so through the stages after assembly."""

import numpy as np

from tests.support.multiband import Stack
from tests.support.phases import distance, turned, with_object_phase
from tests.support.scans import make_2d, noted, position


def test_every_simultaneous_slice_has_every_average():
    stack, rng = Stack(), np.random.default_rng(0)
    second = [turned(line, 2, average=1) for line in stack.volume(rng)]
    output = stack.scan(stack.references(rng) + stack.volume(rng) + second).run()
    assert [(image.slice, image.average) for image in output.series[1]] == list(np.ndindex(6, 2))
    images = output.volumes(1)
    assert distance(images[1::2], images[::2]) < 0.02


def test_an_average_that_is_lost_does_not_end_the_scan():
    scan = make_2d((1, 32, 16))
    cut_short = [a for a in with_object_phase(scan, 0, 2, average=2) if position(a)[1] < 6]
    scan.lines += with_object_phase(scan, 2, 1, average=1) + cut_short
    output = scan.run()
    assert [image.average for image in output.series[1]] == [0, 1]
    assert noted(output, "average 2 is left out")
