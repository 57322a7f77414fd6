"""Slices that are fitted and reconstructed side by side."""

import numpy as np

from tests.support.running import assert_close, run
from tests.support.scans import changed, make_2d


def test_the_threads_change_neither_the_images_nor_their_order():
    scan, lines = make_2d(), []
    for repetition, index in np.ndindex(3, 5):
        own = make_2d(seed=5 * repetition + index, signal=100 * (1 + index)).lines
        # The second repetition brings no ACS, and the third a new one.
        own = own if repetition != 1 else [changed(line, flags=0) for line in own]
        lines += [changed(line, slice=index, repetition=repetition) for line in own]
    one, many = (
        run(scan.xml(), scan.noise + lines, image="complex", threads=n) for n in (1, "auto")
    )
    for series in (1, 20, 400):
        keys = [(image.repetition, image.slice, image.image_index) for image in many.series[series]]
        assert keys == [(*key, index) for index, key in enumerate(np.ndindex(3, 5), 1)]
        assert_close(many.volumes(series), one.volumes(series), 1e-5)
