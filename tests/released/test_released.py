"""What a release stored or offered keeps working. Add to these files and lists; never edit them.

The files that this module opens are from release 1.0.0. For 1.1.0, see test_release_1_1.py.
"""

from dataclasses import fields
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

import exact_grappa
from exact_grappa.common.settings import Settings
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import packaged_chains
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.literal import literal_maps
from tests.support.running import cli, run

HERE = Path(__file__).parent


def test_result_file(tmp_path):
    path = tmp_path / "result.h5"
    path.write_bytes((HERE / "result_1.h5").read_bytes())
    series = read_stored_result(path).series
    assert list(series) == [1, 20, 400]
    with ismrmrd.Dataset(str(path)) as file:
        for number, (image,) in series.items():
            stored = file.read_image(f"image_{number}", 0)
            np.testing.assert_array_equal(image.data, stored.data)
            assert image.meta == stored.meta
    assert cli("report", path, "-o", tmp_path / "page.html").returncode == 0


def test_model_file():
    maps = exact_grappa.noise_maps(exact_grappa.load_model(HERE / "model_1.npz"))
    with np.load(HERE / "model_1.npz") as arrays:
        np.testing.assert_allclose(
            (maps.gfactor, maps.noise), literal_maps(dict(arrays)), rtol=1e-4
        )


def test_chain_file():
    scan = Simulation((10, 10, 8), 3, "caipi", (5, 5))
    output = run(scan.header(), scan.acquisitions(), chain=str(HERE / "chain_1.xml"))
    assert set(output.series) == {1, 20, 400}


@pytest.mark.parametrize(
    ("released", "present"),
    [
        (
            "ExactGrappaError ExactGrappaWarning Maps Model apply calibrate coil_covariance "
            "console fit gfactor load_model noise_maps part_variances reconstruct region_noise "
            "save_model snr voxel_correlation Result fill read_result read_scan replay",
            lambda name: hasattr(exact_grappa, name),
        ),
        (
            "kernel regularization virtual_coils combine support noise_source wait_for_close image "
            "maps threads undersample acs",
            lambda name: name in {item.name for item in fields(Settings)},
        ),
        (
            "exact_grappa exact_grappa_scanner exact_grappa_whitened",
            lambda name: name in packaged_chains(),
        ),
    ],
    ids=["Python", "settings", "chains"],
)
def test_names(released, present):
    assert [name for name in released.split() if not present(name)] == []
