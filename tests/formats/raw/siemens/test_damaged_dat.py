"""A damaged .dat file gives a result or a clear refusal, in little memory and with no file left."""

import numpy as np
import pytest

from tests.fuzz import dat
from tests.support.commands import call
from tests.support.scans import make_2d
from tests.support.siemens import as_siemens, measurement
from tests.support.twix import write_dat


def test_a_matrix_that_the_samples_cannot_justify_is_refused(tmp_path):
    own = measurement(as_siemens(make_2d()))
    own.derived |= dict.fromkeys(["iNoOfFourierColumns", "iPEFTLength", "ImageLines"], 4096)
    done = call("replay", write_dat(tmp_path / "a.dat", own), "-o", tmp_path / "a.h5")
    assert (done.returncode, "matrix of 4096 x 4096 x 1" in done.stderr) == (1, True)


@pytest.mark.parametrize("value", [2e30, 3e38j])
def test_a_sample_that_would_overflow_is_refused(tmp_path, value):
    own = measurement(as_siemens(make_2d()))
    own.lines[3].data[1, 2] = value
    done = call("replay", write_dat(tmp_path / "a.dat", own), "-o", tmp_path / "a.h5")
    assert (done.returncode, "near infinity" in done.stderr) == (1, True)


def test_damage_is_refused_or_harmless(tmp_path):
    rng = np.random.default_rng(0)
    for seed in dat.seeds(tmp_path):
        assert dat.check(seed, tmp_path, "replay") == 0
        assert dat.check(seed[: len(seed) // 2], tmp_path, "convert") == 1
        for _ in range(5):
            dat.check(dat.damaged(seed, rng), tmp_path, "replay")
        for _ in range(2):
            dat.check_memory(dat.damaged(seed, rng), tmp_path, "convert")
