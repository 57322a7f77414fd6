"""`exact-grappa gfactor`."""

import numpy as np
import pytest

from tests.support.literal import literal_maps, random_model
from tests.support.running import cli, shared


@pytest.mark.parametrize("name", ["acs_r3", "variable_density"])
def test_the_authors_published_maps(name, tmp_path):
    model = shared(f"data/authors-2d/{name}.npz")
    assert cli("gfactor", model, "-o", tmp_path / "maps.npz").returncode == 0
    with np.load(tmp_path / "maps.npz") as maps, np.load(model) as published:
        np.testing.assert_allclose(maps["gfactor"], published["published_gfactor"], rtol=1e-4)


def test_both_maps_are_written_under_the_name_given(tmp_path):
    arrays = random_model(0)
    np.savez(tmp_path / "model.npz", **arrays)
    assert cli("gfactor", tmp_path / "model.npz", "-o", tmp_path / "maps").returncode == 0
    with np.load(tmp_path / "maps") as maps:
        np.testing.assert_allclose(
            [maps["gfactor"], maps["noise"]], literal_maps(arrays), rtol=1e-4
        )


def test_an_inconsistent_model_leaves_no_output(tmp_path):
    arrays = random_model(0)
    np.savez(tmp_path / "model.npz", **{**arrays, "mask": ~arrays["mask"]})
    result = cli("gfactor", tmp_path / "model.npz", "-o", tmp_path / "maps.npz")
    assert result.returncode == 1
    assert "target names a line that mask marks as acquired" in result.stderr
    assert "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
