"""What Python users expect of any library: their filters hold, and their arrays are their own."""

import subprocess
import sys

import numpy as np
import pytest

import exact_grappa as eg
from tests.support.commands import small_scan, written
from tests.support.running import assert_close


def test_a_warning_filter_holds_from_the_first_call(tmp_path):
    program = (
        "import sys, warnings, exact_grappa\n"
        "warnings.simplefilter('error', exact_grappa.ExactGrappaWarning)\n"
        "exact_grappa.replay(sys.argv[1])"
    )
    path = written(small_scan(noise_lines=0), tmp_path / "scan.h5")
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert done.returncode == 1
    assert "ExactGrappaWarning: no noise measurement" in done.stderr.splitlines()[-1]


def test_the_volumes_of_a_scan_share_no_mask(tmp_path):
    _, first, second = eg.read_scan(written(small_scan(repetitions=3), tmp_path / "scan.h5"))
    for name in ("mask", "support"):
        first[name][:] = False
        assert second[name].any()


@pytest.mark.parametrize(("matrix", "pattern"), [((16, 24, 1), "2"), ((12, 16, 14), "2x2")])
def test_a_volume_can_be_undersampled_as_replay_does_it(tmp_path, matrix, pattern):
    scan = small_scan(matrix=matrix, pattern="full", calibration=(0, 0))
    path, settings = written(scan, tmp_path / "scan.h5"), {"undersample": pattern, "acs": 10}
    (volume,), expected = eg.read_scan(path), eg.replay(path, **settings)
    model = eg.fit(**volume, **settings)
    assert model.acceleration > 1.3
    assert_close(eg.noise_maps(model).gfactor, expected.gfactor[0], 1e-4)
    assert_close(abs(eg.apply(model, volume.kspace)), expected.image[0], 1e-4)


@pytest.mark.parametrize("model", [None, "model.npz", np.ones((4, 4))])
def test_region_noise_names_what_is_no_model(model):
    with pytest.raises(eg.ExactGrappaError, match="model must come from fit"):
        eg.region_noise(model, np.ones((4, 4), bool))
