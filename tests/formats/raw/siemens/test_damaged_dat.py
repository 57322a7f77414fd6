"""A damaged .dat file gives a result or a clear refusal, in little memory and with no file left."""

import numpy as np

from tests.fuzz import dat


def test_damage_is_refused_or_harmless(tmp_path):
    rng = np.random.default_rng(0)
    for seed in dat.seeds(tmp_path):
        assert dat.check(seed, tmp_path, "replay") == 0
        assert dat.check(seed[: len(seed) // 2], tmp_path, "convert") == 1
        for _ in range(8):
            dat.check(dat.damaged(seed, rng), tmp_path, "replay")
        for _ in range(3):
            dat.check_memory(dat.damaged(seed, rng), tmp_path)
