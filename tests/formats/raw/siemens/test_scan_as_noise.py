"""A .dat file without noise lines, given as a noise measurement."""

import numpy as np
import pytest

import exact_grappa as eg
from tests.support import twix
from tests.support.scans import make_2d
from tests.support.siemens import as_siemens, measurement


def test_a_scan_at_0_v_is_noise_and_one_with_signal_is_refused(tmp_path):
    scan, silent = (as_siemens(make_2d((1, 96, 64), signal=size, seed=size)) for size in (200, 0))
    path = twix.write_dat(tmp_path / "scan.dat", measurement(scan))
    result = eg.replay(path, noise=twix.write_dat(tmp_path / "0V.dat", measurement(silent)))
    assert np.median(result.noise[0] / scan.run().noise) == pytest.approx(1, abs=0.03)
    with pytest.raises(eg.ExactGrappaError, match="holds signal"):
        eg.replay(path, noise=path)
