"""The maps are computed once for each sampling mask, however the masks follow each other."""

from importlib import import_module

import numpy as np

from tests.support.forms import separate_calibration
from tests.support.scans import changed, make_2d, position


def test_masks_that_alternate_reuse_their_maps(monkeypatch):
    gadget, models = import_module("exact_grappa.gadgets.gfactor"), []
    exact_maps = gadget.exact_maps
    monkeypatch.setattr(
        gadget, "exact_maps", lambda *a, **k: models.append(a[0]) or exact_maps(*a, **k)
    )
    scan, full = make_2d(), make_2d(steps=(1, 1), acs=(0, 0))
    separate_calibration(scan)
    scan.lines += [
        changed(line, repetition=repetition)
        for repetition in range(1, 6)
        for line in full.lines
        if position(line)[1] % 2 == repetition % 2
    ]
    gfactor = scan.run(threads=1).volumes(20)
    assert len(gfactor) == 6 and len(models) == 2
    np.testing.assert_array_equal(gfactor[2:], gfactor[:-2])
